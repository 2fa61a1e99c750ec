"""SEG-Y and SU: their layout, headers and samples.

`headers`, `extension` and `samples` read and write bytes whose place is known. The other modules
find those places, as a file's own headers are often wrong about them:

    content    tells text, trace headers and padding from samples
    claims     lists the layouts that the headers give, or would give without their usual faults
    fitting    tests a layout against the content
    walking    does the same for traces that differ in length
    choosing   picks the best of the layouts that fit
    probe      tells SEG-Y from SU, and gives the result with its dt and its warnings

A trace header's "count" is its number of samples, and its "interval" is its dt in microseconds.
"""
