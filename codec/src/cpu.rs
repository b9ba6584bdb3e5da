//! Whether Floe's own SIMD kernels may run.

/// `FLOE_PORTABLE=1` leaves hashing and coding to the libraries, as on a CPU without AVX-512.
pub(crate) fn allows_kernels() -> bool {
    std::env::var_os("FLOE_PORTABLE").is_none_or(|value| value.is_empty() || value == "0")
}
