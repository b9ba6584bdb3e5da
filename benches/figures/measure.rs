//! Times, and what processes use.

use std::{fs, hint::black_box, process::Command, time::Instant};

use serde_json::Value;

pub(crate) fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The seconds that a `floe` command takes, however many, and its report.
pub(crate) fn timed(mut command: Command) -> (f64, Value) {
    let start = Instant::now();
    let output = command.arg("--json").output().unwrap();
    let seconds = start.elapsed().as_secs_f64();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stdout));
    (seconds, serde_json::from_slice(&output.stdout).unwrap())
}

/// A virtual machine may have given its free memory back to the host, and getting it again can take
/// longer than the work that is measured. This uses and frees as much as a blob's slivers will take.
pub(crate) fn warm_memory(blob_len: usize) {
    drop(black_box(vec![1_u8; 10 * blob_len]));
}

/// A line of a process's status, in MiB: `VmRSS` for its memory now, or `VmHWM` for the peak.
pub(crate) fn memory(pid: u64, name: &str) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?;
    Some(line.trim().strip_suffix(" kB")?.parse::<u64>().ok()? >> 10)
}

/// The processor time that a process has had.
pub(crate) fn cpu_seconds(pid: u64) -> f64 {
    const TICKS_PER_SECOND: f64 = 100.0;
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    let times = stat.rsplit_once(')').unwrap().1.split_whitespace().skip(11).take(2);
    times.map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / TICKS_PER_SECOND
}
