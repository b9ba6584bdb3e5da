//! Times, and what processes use.

use std::{
    collections::HashMap,
    fs,
    hint::black_box,
    os::unix::fs::MetadataExt as _,
    path::Path,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use serde_json::Value;

pub(crate) fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Prints the first two lines of a Markdown table.
pub(crate) fn print_header<'a>(titles: impl IntoIterator<Item = &'a str>) {
    let titles = Vec::from_iter(titles);
    println!("| {} |\n|{}", titles.join(" | "), "---|".repeat(titles.len()));
}

/// The seconds that a command takes, however many, and what it prints. It must succeed.
pub(crate) fn timed_output(mut command: Command) -> (f64, String) {
    let start = Instant::now();
    let output = command.output();
    let seconds = start.elapsed().as_secs_f64();
    let output = output.unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{command:?}: {out}{err}");
    (seconds, out.trim().to_owned())
}

/// The seconds that a `floe` command takes, and its report.
pub(crate) fn timed(mut command: Command) -> (f64, Value) {
    command.arg("--json");
    let (seconds, report) = timed_output(command);
    (seconds, serde_json::from_str(&report).unwrap())
}

/// curl, as the last argument of `outer` if that is not empty. It ignores the user's settings and proxies,
/// and fails if its request does.
pub(crate) fn curl(outer: &[&str]) -> Command {
    let words = [outer, &["curl"]].concat();
    let mut command = Command::new(words[0]);
    command.args(&words[1..]);
    command.args(["--disable", "--noproxy", "*", "--silent", "--show-error", "--fail-with-body"]);
    command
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

/// The disk space of the files under `folder` that a process has open, also of those that have no name.
pub(crate) fn open_file_bytes(pid: u64, folder: &Path) -> u64 {
    let folder = folder.canonicalize().unwrap();
    let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    let files = descriptors
        .map(|descriptor| descriptor.path())
        .filter(|link| fs::read_link(link).is_ok_and(|target| target.starts_with(&folder)))
        .filter_map(|link| fs::metadata(link).ok());
    // A file that is open twice counts once.
    let sizes: HashMap<u64, u64> = files.map(|file| (file.ino(), file.blocks() * 512)).collect();
    sizes.values().sum()
}

/// The processor time that a process has had.
pub(crate) fn cpu_seconds(pid: u64) -> f64 {
    const TICKS_PER_SECOND: f64 = 100.0;
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    let times = stat.rsplit_once(')').unwrap().1.split_whitespace().skip(11).take(2);
    times.map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / TICKS_PER_SECOND
}

const SAMPLE_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub(crate) seconds: f64,
    /// The peak resident size in MiB.
    pub(crate) memory: u64,
    /// The most bytes that temporary files took at one time.
    pub(crate) temporary: u64,
}

impl Usage {
    /// Runs `command` to its end, with its temporary files in `folder`.
    pub(crate) fn of(mut command: Command, folder: &Path) -> Self {
        command.env("TMPDIR", folder);
        let (start, mut child) = (Instant::now(), command.spawn().unwrap());
        // This closes the ends of pipes that the child has been given.
        drop(command);
        let (pid, mut usage) = (child.id().into(), Self::default());
        while child.try_wait().unwrap().is_none() {
            usage.memory = memory(pid, "VmHWM").unwrap_or(usage.memory);
            usage.temporary = usage.temporary.max(open_file_bytes(pid, folder));
            thread::sleep(SAMPLE_INTERVAL);
        }
        assert!(child.wait().unwrap().success());
        Self { seconds: start.elapsed().as_secs_f64(), ..usage }
    }

    /// The median time of several runs, and the highest peaks.
    pub(crate) fn summary(runs: &[Self]) -> Self {
        Self {
            seconds: median(runs.iter().map(|run| run.seconds)),
            memory: runs.iter().map(|run| run.memory).max().unwrap(),
            temporary: runs.iter().map(|run| run.temporary).max().unwrap(),
        }
    }
}
