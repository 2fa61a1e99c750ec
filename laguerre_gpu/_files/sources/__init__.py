"""From whatever a user names to a file of traces that can be read in blocks.

`opening` is the way in, and calls on the others:

    copies, streams     put a pipe or a compressed file into a temporary file
    signatures          recognises formats by their first bytes
    plain               opens .npy and bare samples
    seismograms, seg2   open the formats that ObsPy reads
    mislabelling        warns of samples, or a dt, that are not what the headers say
    joined              makes one survey of many files
"""
