"""The curve of best compromises between an objective F and a cost H.

It is the set of points where ∇F = λ·∇H, or ∇H = μ·∇F with μ = 1/λ. It leaves the least cost at
μ = 0 and meets a stationary point of F at λ = 0. Along it dF/dH = λ. The method and the numbers of
the equations are those of the paper "A Deterministic Program for Obtaining Optima under Constraints
for Any Analytical System".

    curve      what is asked, and what comes back
    tracer     the entry point, which runs the modules below
    start      the first point, and the scales
    follower   steps along the curve
    regimes    limits, inequalities, and the change between μ and λ
    branches   which way to go where two cross
    between    the curve between two nodes
    corrector  brings a guess onto the curve
    course     the equation of the curve, and its tangent
    curvature  tells minima from saddles
    probe      evaluates the problem, with derivatives
    front      splices the Pareto front, and finds a point on it
"""
