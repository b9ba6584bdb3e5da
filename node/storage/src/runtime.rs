//! What every other layer uses to run tasks and to report on them.

pub(crate) mod metrics;
pub(crate) mod supervisor;

pub(crate) use self::metrics::{Counted, Metrics};
