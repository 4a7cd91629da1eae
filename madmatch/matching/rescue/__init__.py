"""What a match tries when its method cannot start, stalls, or moves a variable needlessly far.

A method that reaches its tolerance by a reasonable move is left alone. Otherwise the rescue uses
the calls that the method has left, and its random numbers are the same in every run.

    stages    the entry point, which decides what to try and what to keep
    trials    descents that leave the best point alone, and their budget
    restarts  new starting points, and the rescaling of the residuals
    moves     how to meet the constraints with a shorter move
"""
