"""Problem (10) by L-BFGS in JAX or PyTorch, as a whole command from a Parquet log to factors on disk.

    autodiff.py jax-gather|jax-dense|torch-dense LOG RANK LAMBDA TARGET OUTPUT

It has advantages that a real tool lacks: it stops the moment that the objective reaches TARGET, assumes
assortments of one size, and validates nothing. `gather` takes a dot product for each offer; `dense` forms the
whole types × items table, which is quicker while that fits in memory.
"""

import sys
from functools import partial

import numpy as np
import polars as pl
from scipy import sparse

MAX_ITER = 500


def read(path):
    """Types, and offers with the chosen item first, sorted by type for the cache's sake."""
    log = pl.read_parquet(path).sort("type")
    offers = log["assortment"].explode()
    items = pl.Enum(offers.unique())
    offered = offers.cast(items).to_physical().to_numpy().astype(np.int32).reshape(len(log), -1)
    chosen = log["choice"].cast(items).to_physical().to_numpy()
    offered[np.arange(len(log)), (offered == chosen[:, None]).argmax(axis=1)] = offered[:, 0]
    offered[:, 0] = chosen
    return log["type"].rle_id().to_numpy().astype(np.int32), offered


def spectral_start(types, offered, rank):
    """The same rough, rescaled SVD that mmnl starts from."""
    residuals = np.full(offered.shape, -1 / offered.shape[1], np.float32)
    residuals[:, 0] += 1
    bounds = np.append(0, np.bincount(types).cumsum()) * offered.shape[1]
    matrix = sparse.csr_array((residuals.ravel(), offered.ravel(), bounds))
    right = np.random.default_rng(0).normal(size=(matrix.shape[1], rank + 4)).astype(np.float32)
    for _ in range(2):
        left = np.linalg.qr(matrix @ right).Q
        right = matrix.T @ left
    a, values, b = np.linalg.svd(right.T, full_matrices=False)
    sizes = np.sqrt(values[:rank] * np.prod(matrix.shape) / len(types) / 2).astype(np.float32)
    return left @ a[:, :rank] * sizes, b[:rank].T * sizes


def with_jax(dense, types, offered, start, penalty, target):
    import jax
    import jax.numpy as jnp
    import optax

    solver = optax.lbfgs()

    @jax.jit
    def step(factors, state, types, offered):
        def objective(factors):
            u, v = factors
            utilities = (
                (u @ v.T)[types[:, None], offered]
                if dense
                else jnp.einsum("tr,tkr->tk", u[types], v[offered])
            )
            loss = jnp.mean(jax.nn.logsumexp(utilities, axis=1) - utilities[:, 0])
            return loss + penalty / 2 * (jnp.sum(u**2) + jnp.sum(v**2))

        value, gradient = optax.value_and_grad_from_state(objective)(factors, state=state)
        updates, state = solver.update(
            gradient, state, factors, value=value, grad=gradient, value_fn=objective
        )
        return optax.apply_updates(factors, updates), state

    factors, data = tuple(map(jnp.asarray, start)), (jnp.asarray(types), jnp.asarray(offered))
    state = jax.tree.map(
        lambda x: jnp.asarray(x, x.dtype), solver.init(factors)
    )  # weak types would recompile
    for _ in range(MAX_ITER):
        factors, state = step(factors, state, *data)
        if optax.tree.get(state, "value") <= target:
            return factors
    sys.exit("JAX did not reach the target")


def with_torch(types, offered, start, penalty, target):
    import torch

    u, v = (torch.tensor(np.ascontiguousarray(side), requires_grad=True) for side in start)
    types, offered = torch.from_numpy(types).long(), torch.from_numpy(offered).long()
    cells = (types[:, None] * len(v) + offered).ravel()
    solver = torch.optim.LBFGS(
        [u, v],
        max_iter=MAX_ITER,
        history_size=10,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )

    def closure():
        solver.zero_grad()
        utilities = (u @ v.T).ravel().index_select(0, cells).view(offered.shape)
        loss = (utilities.logsumexp(dim=1) - utilities[:, 0]).mean()
        value = loss + penalty / 2 * (u.square().sum() + v.square().sum())
        if value <= target:
            raise StopIteration
        value = value * len(types)  # on the mean, torch's fixed thresholds would discard curvature pairs
        value.backward()
        return value

    try:
        solver.step(closure)
    except StopIteration:
        return u.detach(), v.detach()
    sys.exit("PyTorch did not reach the target")


if __name__ == "__main__":
    peer, path, rank, penalty, target, output = sys.argv[1:]
    arrays = read(path)
    solve = {
        "jax-gather": partial(with_jax, False),
        "jax-dense": partial(with_jax, True),
        "torch-dense": with_torch,
    }[peer]
    factors = solve(*arrays, spectral_start(*arrays, int(rank)), float(penalty), float(target))
    pl.DataFrame({"factors": np.vstack([np.asarray(side) for side in factors])}).write_parquet(output)
