"""The timed work as a user would write it without lal_jax, once for all the array libraries."""


def limit(library, losses, *, rank):
    return library.kth_smallest(losses, rank)


def curve(library, losses):
    return library.sort(losses)


def modified_costs(library, x, y):
    """By the normal equations, with no guard against rounding or dependent columns."""
    xp = library.xp
    mapped = x @ xp.linalg.inv(x.T @ x)
    leverages = (mapped * x).sum(1)
    residuals = y - x @ (y @ mapped)
    return residuals**2 * (1 + 6 * leverages / (1 - leverages))


def kernel_p_values(library, points, queries, *, block):
    """With bandwidth 1. Distances come from a matrix product, which is fast but cancels far from 0."""
    xp = library.xp
    n, d = points.shape
    half_norms = (points * points).sum(1) / 2

    def kernel(rows):
        return xp.exp(rows @ points.T - half_norms - (rows * rows).sum(1)[:, None] / 2)

    def by_blocks(function, rows):
        blocks = rows.reshape(-1, block, d)
        return library.map(lambda index: function(blocks[index]), len(blocks)).reshape(-1)

    sums_over_others = by_blocks(lambda rows: kernel(rows).sum(1) - 1, points)

    def count(rows):
        terms = kernel(rows)
        return (sums_over_others + terms <= terms.sum(1)[:, None]).sum(1)

    return (by_blocks(count, queries) + 1) / (n + 1)


def coverage(library, *, n_runs, block, n, m, rank, needed):
    def hits(index):
        losses = library.uniform(index, (block, n + m))
        limits = library.kth_smallest(losses[:, :n], rank)
        under = (losses[:, n:] <= limits[:, None]).sum(1)
        return (under >= needed).sum()

    return library.map(hits, n_runs // block).sum() / n_runs


def mlp_errors(xp, weights, x, y):
    """Of a network with one hidden layer, and that layer. The weights may have an axis of models first."""
    first, last = weights
    hidden = xp.tanh(x @ first)
    return hidden @ last - y[:, None], hidden


def mlp_step(xp, weights, rate, x, y):
    """Gradient descent on half the mean squared error. CuPy has no derivatives, so these are written out."""
    first, last = weights
    errors, hidden = mlp_errors(xp, weights, x, y)
    slopes = errors * last.swapaxes(-1, -2) * (1 - hidden * hidden)
    size = rate / len(y)
    return first - size * (x.T @ slopes), last - size * (hidden.swapaxes(-1, -2) @ errors)


def search(library, rates, first, last, xs, ys, held_x, held_y):
    """Train all the models at once. Gives each one's held-out losses."""
    xp = library.xp
    rates = rates[:, None, None]
    for_each = xp.ones_like(rates)

    def step(index, weights):
        return mlp_step(xp, weights, rates, xs[index], ys[index])

    weights = library.loop(step, len(xs), (for_each * first, for_each * last))
    return mlp_errors(xp, weights, held_x, held_y)[0][..., 0] ** 2
