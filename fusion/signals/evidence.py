"""How much evidence a decision takes. Every stage of the center shares these."""

import math

DB = 10 / math.log(10)  # to one unit of a natural logarithm
MEDIAN_TO_SPREAD = 1.48  # a Gaussian's standard deviation, over the median of its size

# Standard errors. The more often a question is asked, the rarer a false alarm has to be.
SURE = 2.0  # one in 40, for what is asked once of a survey
SURER = 3.0  # one in 700, for what is asked of every episode or survey, without end
SUREST = 4.0  # one in 30,000, for what is asked of every block

NOTICEABLE = 1.0  # dB: less is not worth a survey, an alarm or a shift of a node's samples
DOUBLE = 3.0  # dB: twice the power, or half of it
LOUDER = 4.0  # times the usual power, which a short stretch of steady noise hardly ever has
FIRST_SPREAD = 2.0  # dB between episodes or windows, until it is measured: wide, as on real signals

FEW_SAMPLES = 16  # the fewest that say anything: they give a power to 1.5 dB
FEW_EPISODES = 2  # of each state: the fewest in which one artefact is not all that there is
USUAL_EPISODES = 32  # of a state say what is usual for it, with its spread to a fifth
USUAL_WINDOWS = 128  # the same for short windows, whose neighbours are far from independent

RENEW = 0.25  # of the samples behind an estimate; with fewer new ones it would hardly change
