//! The limit on open files, which most systems start at 1,024 or less.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// The default hard limit of Linux, and the limit that macOS applies when it reports none.
const SYSTEM_LIMITS: [u64; 2] = [1 << 20, 10_240];

/// Raises the limit as far as the system allows, and warns if that is less than `needed`.
pub(crate) fn raise_open_files(needed: u64) {
    let Rlimit { current: Some(current), maximum } = getrlimit(Resource::Nofile) else { return };
    let set = |limit: &u64| {
        setrlimit(Resource::Nofile, Rlimit { current: Some(*limit), maximum }).is_ok()
    };
    let raised =
        maximum.into_iter().chain(SYSTEM_LIMITS).filter(|limit| *limit > current).find(set);
    let limit = raised.unwrap_or(current);
    if limit < needed {
        tracing::warn!(
            "this process may open only {limit} files, and can need {needed}; raise the hard limit with `ulimit -Hn` or LimitNOFILE"
        );
    }
}
