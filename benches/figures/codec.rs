//! Times the whole process `floe blob-id` on a file of random bytes, beside other encoders in the same run.
//!
//! A peer's command is run with two more arguments, the shard count and the path of a file, and prints the
//! blob ID. It is split at spaces and run without a shell. A peer that fails on a file, as one with 32-bit
//! addresses does on the largest, gets no figure for that size. All others must print the same ID.

use std::{process::Command, time::Instant};

use crate::{
    arguments::ARGUMENTS,
    files::write_random,
    harness::Home,
    measure::{median, print_header, warm_memory},
    plot,
};

const SHARDS: &str = "1000";
/// Names, lengths, and how often all take their turn. The median counts.
const SIZES: [(&str, usize, usize); 8] = [
    ("1 KiB", 1 << 10, 5),
    ("32 KiB", 32 << 10, 5),
    ("1 MiB", 1 << 20, 5),
    ("4 MiB", 4 << 20, 5),
    ("32 MiB", 32 << 20, 9),
    ("256 MiB", 256 << 20, 9),
    ("1 GiB", 1 << 30, 3),
    ("2 GiB", 2 << 30, 3),
];

struct Encoder {
    name: &'static str,
    command: Command,
    is_peer: bool,
    /// It sits out larger files.
    max_len: usize,
}

impl Encoder {
    /// Floe, with each of these variables set to 1.
    fn floe(home: &Home, name: &'static str, variables: &[&str]) -> Self {
        let mut command = home.command(&format!("blob-id file --shards {SHARDS}"));
        command.envs(variables.iter().map(|variable| (variable, "1")));
        Self { name, command, is_peer: false, max_len: usize::MAX }
    }

    fn peer(home: &Home, name: &'static str, line: &str) -> Self {
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().expect("a peer needs a command"));
        command.args(words).arg(SHARDS).arg(home.path("file"));
        Self { name, command, is_peer: true, max_len: usize::MAX }
    }

    /// The seconds and the ID for the file, which has `len` bytes.
    fn run(&mut self, len: usize) -> Option<(f64, String)> {
        if len > self.max_len {
            return None;
        }
        warm_memory(len / 3);
        let start = Instant::now();
        let output = self.command.output();
        let seconds = start.elapsed().as_secs_f64();
        let output = output.unwrap_or_else(|error| panic!("{:?}: {error}", self.command));
        if !output.status.success() {
            let message = String::from_utf8_lossy(&output.stderr);
            eprintln!("{} failed on {len} bytes, with {}: {message}", self.name, output.status);
            assert!(self.is_peer);
            self.max_len = len - 1;
            return None;
        }
        Some((seconds, String::from_utf8_lossy(&output.stdout).trim().to_owned()))
    }
}

/// Floe in each of its settings, and then the peers.
fn encoders(home: &Home) -> Vec<Encoder> {
    let mut encoders = vec![Encoder::floe(home, "Floe", &[])];
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx512f") {
        encoders[0].name = "AVX-512";
        encoders.push(Encoder::floe(home, "AVX2", &["FLOE_PORTABLE"]));
    } else if is_x86_feature_detected!("avx2") {
        encoders[0].name = "Floe, AVX2";
    }
    let one_thread = Encoder::floe(home, "On one thread", &["RAYON_NUM_THREADS"]);
    encoders.push(Encoder { max_len: 256 << 20, ..one_thread });
    encoders.extend(ARGUMENTS.encoders.iter().map(|(name, line)| Encoder::peer(home, name, line)));
    encoders
}

/// The median seconds of each encoder for a new file.
fn race(home: &Home, encoders: &mut [Encoder], len: usize, rounds: usize) -> Vec<Option<f64>> {
    write_random(&home.path("file"), len);
    let (mut times, mut first_id) = (vec![Vec::new(); encoders.len()], None);
    for _ in 0..rounds {
        for (encoder, times) in encoders.iter_mut().zip(&mut times) {
            let Some((seconds, id)) = encoder.run(len) else { continue };
            let expected = first_id.get_or_insert_with(|| id.clone());
            assert_eq!(id, *expected, "{} got another ID", encoder.name);
            times.push(seconds);
        }
    }
    times.into_iter().map(|times| (times.len() == rounds).then(|| median(times))).collect()
}

pub(crate) fn run() {
    let home = Home::new();
    let mut encoders = encoders(&home);
    // Ratios say how many times as fast as the first peer Floe is.
    let first_peer = encoders.iter().filter(|encoder| !encoder.is_peer).count();
    let ratio = |times: &[Option<f64>], who: usize| Some((*times.get(first_peer)?)? / times[who]?);

    print_header(["File"].into_iter().chain(encoders.iter().map(|encoder| encoder.name)));
    let results = SIZES.map(|(size, len, rounds)| {
        let times = race(&home, &mut encoders, len, rounds);
        let cell = |who: usize| match (times[who], ratio(&times, who)) {
            (Some(seconds), Some(ratio)) if who < first_peer => {
                format!(" {seconds:.3} s ({ratio:.1}×) |")
            }
            (Some(seconds), _) => format!(" {seconds:.3} s |"),
            (None, _) => " |".to_owned(),
        };
        println!("| {size} |{}", String::from_iter((0..times.len()).map(cell)));
        times
    });

    // The plot has those settings of Floe that have a ratio at every size.
    let series = Vec::from_iter((0..first_peer).filter_map(|who| {
        let ratios: Option<Vec<f64>> = results.iter().map(|times| ratio(times, who)).collect();
        Some((encoders[who].name, ratios?))
    }));
    if !series.is_empty() {
        let caption = format!("floe blob-id: times as fast as {}", encoders[first_peer].name);
        plot::bars("blob-id", &caption, &SIZES.map(|size| size.0), &series);
    }
}
