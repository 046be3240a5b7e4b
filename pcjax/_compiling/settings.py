"""JAX's settings, which change a compiled program without showing in its trace."""

import jax

# Those that change the numbers, and so must travel with a study.
_OF_RESULTS = (
    "jax_enable_x64",
    "jax_threefry_partitionable",
    "jax_default_prng_impl",
    "jax_random_seed_offset",
    "jax_default_matmul_precision",
)
_OF_BOOKKEEPING = ("cache", "log", "dump", "traceback")


def require_64_bits() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise RuntimeError(
            "JAX's 64-bit mode is off, and pcjax's tolerances cannot be met in 32 bits. Turn it "
            "on again with jax.config.update('jax_enable_x64', True), or call pcjax within "
            "`with jax.enable_x64(True):`."
        )


def all_settings() -> str:
    """The same in every process that would compile the same program."""
    named = sorted(jax.config.values.items())
    return repr([item for item in named if not any(word in item[0] for word in _OF_BOOKKEEPING)])


def result_settings() -> dict[str, object]:
    return {name: getattr(jax.config, name) for name in _OF_RESULTS if hasattr(jax.config, name)}
