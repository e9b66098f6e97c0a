"""The stable density by Zolotarev's real integral (Nolan 1997), in 40-digit arithmetic."""

import mpmath as mp


@mp.workdps(40)
def log_density(x, alpha, beta):
    """In the parameterisation of `jaxmar.Stable`, at unit scale."""
    x, alpha, beta, pi = *map(mp.mpf, (x, alpha, beta)), +mp.pi
    if alpha == 2:
        return float(-(x**2) / 4 - mp.log(4 * pi) / 2)
    if alpha == 1 and beta == 0:
        return float(-mp.log(pi * (1 + x * x)))
    if (beta if alpha == 1 else x) < 0:
        x, beta = -x, -beta
    if alpha == 1:
        low, front = -pi / 2, 1 / (2 * beta)

        def log_g(t):
            lever = pi / 2 + beta * t
            return mp.log(2 / pi * lever / mp.cos(t)) + (lever * mp.tan(t) - pi * x / 2) / beta

    else:
        low, front = (
            -mp.atan(beta * mp.tan(pi * alpha / 2)) / alpha,
            alpha / (pi * abs(alpha - 1) * x),
        )
        if low > pi / 2 - 1e-30:
            return -float("inf")

        def log_g(t):
            inner = mp.log(mp.cos(alpha * low)) + alpha * mp.log(
                x * mp.cos(t) / mp.sin(alpha * (t - low))
            )
            return inner / (alpha - 1) + mp.log(mp.cos((alpha - 1) * t - alpha * low) / mp.cos(t))

    return float(mp.log(front * _integral(log_g, low + mp.mpf(1e-30), pi / 2 - mp.mpf(1e-30))))


def _integral(log_g, low, high):
    """Of g exp(-g), for a monotone g, between the points where it passes a ladder of levels."""
    ends = sorted([low, high], key=log_g)
    least = mp.exp(min(log_g(ends[0]), 50))
    levels = [mp.log(least + mp.exp(k)) for k in (-30, -20, -12, -6, -3, -1, 0.5, 2, 3, 4)]
    cuts = []
    for level in levels:
        below, above = ends
        for _ in range(110):
            middle = (below + above) / 2
            below, above = (middle, above) if log_g(middle) < level else (below, middle)
        cuts.append(below)

    def integrand(t):
        return mp.exp((value := log_g(t)) + least - mp.exp(min(value, 60)))

    points = sorted({ends[0], *cuts})
    return mp.quad(integrand, points, maxdegree=4) * mp.exp(-least)
