# conda env create -f environment.yml && conda activate sapalm && python run_all.py
name: sapalm
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - joblib>=1.4
  - numba>=0.62,<0.69
  - numpy>=2.0
  - openpyxl>=3.1
  - pandas>=2.2
  - scikit-learn>=1.6
  - scipy>=1.13.1
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - h5py>=3.11
  - ipykernel>=6.29
  - ipywidgets>=8.1
  - jupyterlab>=4.2
  - matplotlib>=3.9
  - papermill>=2.6
  - psutil>=5.9
  - pyarrow>=16
  - pyyaml>=6
  - seaborn>=0.13
  - tabulate>=0.9
  - pip
  - pip:
      - --editable .
