//! Which of Floe's own SIMD kernels may run.

/// `FLOE_PORTABLE=1` picks the kernels of a CPU without AVX-512.
pub(crate) fn allows_avx512() -> bool {
    std::env::var_os("FLOE_PORTABLE").is_none_or(|value| value.is_empty() || value == "0")
}
