"""What the start of a file says about its format."""

import itertools
import re
from collections.abc import Mapping
from typing import AnyStr, Literal, TypeVar

T = TypeVar("T")
Kind = Literal[
    "npy", "npz", "mat", "parquet", "xlsx", "hdf5", "10x", "mtx", "arff", "svmlight", "text"
]

# The keys of these tables are patterns for the first bytes of a file.
UNPACKERS = {  # by name, since some builds of Python lack one
    rb"\x1f\x8b": "gzip",
    rb"BZh\d(1AY|\x17rE)": "bz2",
    rb"\xfd7zXZ": "lzma",
}
BINARY: dict[bytes, Kind] = {
    rb"\x93NUMPY": "npy",
    rb"PAR1[^ -~\t\r\n]": "parquet",  # and not a column named PAR1
    rb"\x89HDF": "hdf5",
}
ZIP = rb"PK(\x03\x04|\x05\x06)"

_EXPORT = "Export its table as CSV"
_UNPACK = "Unpack it first"
_IMAGE = "Load its pixels with Pillow, and pass the array itself"
REFUSED_BINARY = {
    rb"\x80[\x02-\x05]": "a pickle, and loading one can run any code. Save the data with np.save",
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as plain .xlsx",
    rb"MATLAB 7\.3": "a MATLAB 7.3 file, which is HDF5. Save it with save(..., '-v7')",
    rb"RD[XAB][23]\n|X\n\0\0\0[\x02\x03]": "an R data file (RDS or RData). Save it with write.csv",
    rb"ARROW1\0|FEA1\0": "an Arrow or Feather file. Save it as Parquet",
    rb"ORC[\0-\x08\n\x11].*\0": "an ORC file. Save it as Parquet",
    rb"Obj\x01": "an Avro file. Save it as Parquet",
    rb"SQLite format 3\0": f"an SQLite database. {_EXPORT}",
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0": f"a Stata file. {_EXPORT}",
    rb"\$FL[23]@": f"an SPSS file. {_EXPORT}",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": f"a SAS file. {_EXPORT}",
    rb"CDF[\x01\x02\x05]": "a NetCDF file. Load it with xarray, and pass the matrix itself",
    rb"\x0e\x03\x13\x01": "an HDF4 file. Load it with pyhdf, and pass the matrix itself",
    rb"GRIB...[\x01\x02]": "a GRIB file. Load it with xarray, and pass the matrix itself",
    rb"\n\n\xfe\xfe": f"a Bruker OPUS spectrum. {_EXPORT}",
    rb"\0\0\x08[\x01-\x03]\0": "an IDX file, like MNIST's. Convert it with idx2numpy",
    rb"SIMPLE  = ": "a FITS file. Load it with astropy, and pass the matrix itself",
    rb"FCS[23]\.\d {4}": f"a flow cytometry (FCS) file. {_EXPORT}",
    rb"BAM\x01": "a BAM file of reads. Count them first, as with featureCounts",
    rb"\x6c\x1b\x01": "a PLINK .bed file. Export it with plink --recode A",
    rb"%PDF-": f"a PDF document. {_EXPORT}",
    rb"\x89PNG": f"a PNG image. {_IMAGE}",
    rb"\xff\xd8\xff": f"a JPEG image. {_IMAGE}",
    rb"II\*\0|MM\0\*": f"a TIFF image. {_IMAGE}",
    rb"GIF8[79]a": f"a GIF image. {_IMAGE}",
    rb".{257}ustar(\0|  \0)": f"a tar archive. {_UNPACK}",
    rb"7z\xbc\xaf": f"a 7-Zip archive. {_UNPACK}",
    rb"Rar!\x1a": f"a RAR archive. {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"compressed with Zstandard. {_UNPACK}",
    rb"\x04\x22\x4d\x18": f"compressed with LZ4. {_UNPACK}",
}

# These are patterns for the name of a member of a zip archive.
REFUSED_ARCHIVES = {
    r"content\.xml": "an OpenDocument file. Save it as .xlsx or CSV",
    r"xl/workbook\.bin": "a binary Excel file (.xlsb). Save it as .xlsx",
    r"word/document\.xml": f"a Word document. {_EXPORT}",
    r".*/data\.pkl": "a PyTorch file, which holds a pickle. Save the data with np.save",
}

# And these are for the first lines of a text.
_DECLARED: dict[str, Kind] = {
    r"(?i)\s*%+\s*MatrixMarket": "mtx",
    r"(?i)(\s*+%[^\n]*+)*+\s*+@relation\s": "arff",
}
_NOT_TABLES = {
    r'\s*(\{\s*("[^"\n]*"\s*:|\}\s*$)|\[\s*[\[{]|\[\s*\n|\[[-\d.e, ]*\]\s*$)': (
        "JSON. Load it with pd.read_json or json.load"
    ),
    r"(%YAML|---\n[\w-]+:\s)": f"YAML. {_EXPORT}",
    r"\s*\\(begin\{|documentclass)": f"LaTeX. {_EXPORT}",
    r"\|[^\n]*\n\|( *:?-{2,}:? *\|)+\n": f"a Markdown table. {_EXPORT}",
    r"```": "a block of Markdown. Remove its first and last lines",
    r"structure\((c|list)\(": "the output of R's dput. Save the table with write.csv",
    r"(?i)\s*<(!doctype html|html|table)\b": "an HTML page. Check the download, or save it as CSV",
    r"\s*<(\?xml|\w+ [\w:]+=\")": f"XML. {_EXPORT}",
    r"\{\\rtf": "an RTF document. Save it as plain text",
    r"version https://git-lfs": "a Git LFS pointer, in place of the data. Run `git lfs pull`",
    r"##fileformat=VCF": "a VCF file of variants. Export the genotypes with plink --recode A",
    r"##gff-version|#!genome-build": "a GFF or GTF file of annotations. Pass a table of counts",
    r"@(HD\tVN|SQ\tSN):": "a SAM file of reads. Count them first, as with featureCounts",
    r"@[^\n]*\n[A-Z]+\n\+": "a FASTQ file of reads. Align and count them first",
    r">[^\n]*\n[A-Za-z*-]{10,}\n": "a FASTA file of sequences. Pass a table of numbers",
    r"\s*##(TITLE|JCAMP-DX) ?=": f"a JCAMP-DX spectrum. {_EXPORT}",
    r"ENVI\n": "the header of an ENVI image. Load that with spectral, and pass the array itself",
    r"(?i)ncols +\d+\nnrows ": "an Esri ASCII grid. Pass skip=6 to read the cells below its header",
    r"\d+,? +(1001|[1-4]01\d|2[13][16]0)(, ?V\w+)?\n[^\d\n]+\n": (
        "a NASA Ames or ICARTT file. Pass skip, with one less than its first number"
    ),
    r"(\d+ \d+ \d+\n[\d,]*|[A-Za-z]\w*)( \d+:\d*\.\d+){2}": (
        "libsvm/svmlight with a line of sizes, or with words for targets. Remove those"
    ),
    r"\d+:\n\d+,\d,": "in the Netflix Prize's format. Put each film's id in its ratings' lines",
    r"\d+\n\d+\n\d+\n\d+ \d+ \d+\n": "a UCI bag of words. Use read_ratings with skip=3",
    r"(#[^\n]*\n)*@problem[Nn]ame ": f"a .ts file of sktime. {_EXPORT}",
    r"\s*BEGIN IONS\n": "an MGF file of mass spectra. Bin their peaks into a table first",
    r"[^\n]*\n[ \d]+\n[RPCrpc][SUHZRsuhzr][AEae] +\d+ +\d+ +\d+": (
        "a Harwell-Boeing file. Load it with scipy.io.hb_read, and pass the matrix itself"
    ),
}

# And these are for the name of a file that turned out to be no table.
_ENDINGS = {
    "gmt|gmx": "a list of gene sets (GMT)",
    "gtf|gff3?": "a GFF or GTF file of annotations",
    "gbk?|embl": "a GenBank or EMBL record",
    "pdb|cif": "a structure (PDB or CIF)",
    "cel|idat": "a microarray's raw scan (CEL or IDAT)",
    "spc|spa|wdf|spe": "a spectrometer's own file (SPC, SPA, WDF or SPE)",
    "msp": "a library of mass spectra (MSP)",
    "dbf|mdb|accdb|sql": "a database (dBase, Access or SQL)",
    "h5|hdf5?|nc": "HDF5 or NetCDF",
    "pkl|pickle": "a pickle",
    "ya?ml|toml": "YAML or TOML",
    "jsonl?": "JSON",
    "xml": "XML",
    "vw": "in Vowpal Wabbit's format",
    "svm|libsvm|svmlight": "in a variant of the libsvm/svmlight format",
}

_NUMBER = r"[-+]?+(?:[\d.]++(?:e[-+]?+\d++)?+|nan|inf)"
_SVMLIGHT_LINE = re.compile(
    rf"(?:{_NUMBER}(?:,{_NUMBER})*+(?!\S))?+(?:\s*+(?:qid|\d++):{_NUMBER})*+", re.IGNORECASE
)
_TIME_OF_DAY = re.compile(r"([01]?\d|2[0-4]):[0-5]\d")


def look_up(start: AnyStr, table: Mapping[AnyStr, T]) -> T | None:
    """The entry of the first pattern that this start matches."""
    for pattern, entry in table.items():
        if re.match(pattern, start, re.DOTALL):
            return entry
    return None


def kind_of_text(start: str) -> Kind:
    """A format that says its name or has a look of its own, or else plain text."""
    return look_up(start, _DECLARED) or ("svmlight" if _is_svmlight(start) else "text")


def refusal_of_text(start: str) -> str | None:
    """The name of a format that is no table, with a remedy."""
    return look_up(start, _NOT_TABLES)


def refusal_of_name(name: str) -> str | None:
    """The same, by the ending of the file's name."""
    for endings, known in _ENDINGS.items():
        if re.search(rf"\.({endings})(\.(gz|bz2|xz))?$", name, re.IGNORECASE):
            return f"{known}. Export the matrix as CSV"
    return None


def _is_svmlight(start: str) -> bool:
    """Whether the first lines are a target and then pairs such as 3:0.5, but not such as 9:30."""
    whole_words = start if len(start) < 10_000 else start.rstrip("0123456789.:+-eE")
    lines = (line.partition("#")[0].strip() for line in whole_words.split("\n"))
    first = list(itertools.islice(filter(None, lines), 5))
    if not all(map(_SVMLIGHT_LINE.fullmatch, first)):
        return False
    pairs = [word for line in first for word in line.split() if ":" in word]
    return not all(map(_TIME_OF_DAY.fullmatch, pairs))
