"""The run folder: typed records, the checkpoint, netCDF, XDMF and the formats."""
