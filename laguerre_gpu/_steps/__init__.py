"""The steps between traces and their series, for arrays in memory and for blocks of a file.

Forward:

1. `dead.zeroed_where_dead` sets traces with NaN to zero, if that was asked for.
2. `time_zero.placed_on_grid` lays the samples out from time zero.
3. `options.ForwardOptions` gives the settings, and the search for the fewest terms.
4. The plan's forward map gives the terms.
5. `time_zero.without_lateness` takes up the part of a delay that is less than a step.

Back:

1. `fading.CheckedFade` ends a solver's series smoothly, if that was asked for.
2. `time_zero.at_recorded_times` sums each series at the times of its trace's samples.
3. `writing.Output` writes the traces with their headers.

Each step asks the traces' `Recording` what it needs to know.
"""
