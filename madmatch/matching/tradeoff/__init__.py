"""The curve of best compromises between an objective F and a cost H.

It is the set of points where ∇F = λ·∇H, or ∇H = μ·∇F with μ = 1/λ. It leaves the least cost at
μ = 0 and meets a stationary point of F at λ = 0. Along it dF/dH = λ. The method and the numbers of
the equations are those of the paper "A Deterministic Program for Obtaining Optima under Constraints
for Any Analytical System".

    curve         the request, and the curve that is returned
    tracer        the entry point, which runs the modules below
    start         the first point, and the scales
    continuation  the predictor, step control and bifurcations
    active_set    limits, inequalities, and the change between μ and λ
    corrector     Newton's corrector, and root finding between two nodes
    lagrangian    the equations of the curve, its tangent, and second-order conditions
    evaluator     values and gradients of the problem
    branches      the search for branches that the curve does not reach
    pareto        the Pareto front, and the point on it for a budget or a goal
"""
