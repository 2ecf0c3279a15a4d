"""MDL-SSS: growing an HMnet by successive state splitting, for as long as its description length falls.

The method is due to Jitsuhiro, Matsui and Nakamura (2003). These choices are ours:

- The code for the number of states M, which would add ln((M + 1) / M) to each split, is left out. It is below 0.01 for
  forty phones, against penalties of hundreds, and without it the phones grow independently.
- States split in sweeps, not one at a time over the whole network. Order matters only through re-estimation and through
  the room in a path, which goes to the temporal split that shortens the description most.
- Re-estimation is by Viterbi alignment inside fixed phone boundaries, so no split changes the number of frames.
- No state is shared between centre phones.

Of the ``[tree]`` settings only ``seed`` applies. A seed other than 0 starts Chou's iteration from one random value, and
the mixtures elsewhere, which gives a different model of the same kind for use as a control.
"""
