"""Matrix products and Hessians in vector instructions, which ../../utils/emitter.py writes."""
