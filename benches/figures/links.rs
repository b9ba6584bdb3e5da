//! Storing and reading over links that are thin or long.

use std::{process::Command, time::Duration};

use crate::{
    files::{check_and_remove, write_random},
    gateway::Gateway,
    harness::{Home, text},
    measure::{curl, median, print_header, timed, timed_output},
    namespace::{self, Far, Line, shell},
    plot,
    round_trip::{NODES, first_row_owner, read, store},
};

/// Names, lengths, and how often each is measured with and without the throttle. The median counts.
const THROTTLED_SIZES: [(&str, usize, usize); 4] = [
    ("1 KiB", 1 << 10, 7),
    ("1 MiB", 1 << 20, 7),
    ("32 MiB", 32 << 20, 3),
    ("256 MiB", 256 << 20, 3),
];
/// The same, with and without the delay.
const FAR_SIZES: [(&str, usize, usize); 3] =
    [("1 KiB", 1 << 10, 5), ("32 MiB", 32 << 20, 1), ("256 MiB", 256 << 20, 1)];
const ROUND_TRIP: Duration = Duration::from_millis(100);
const DELAYS: [Duration; 2] = [Duration::ZERO, ROUND_TRIP];
/// The far namespace's own address. Its 127.0.0.1 leads over the line.
const FAR_HOST: &str = "10.0.0.2";
/// The reads that warm a gateway, and those that are then timed in each way.
const WARMING_READS: usize = 10;
const WARM_READS: usize = 5;

/// Limits what goes to a port, and what comes from it, to 1 Mbit/s each.
fn throttle(port: &str) {
    shell("tc qdisc add dev lo root handle 1: htb");
    for (class, side) in [(1, "dport"), (2, "sport")] {
        shell(&format!(
            "tc class add dev lo parent 1: classid 1:{class} htb rate 10gbit quantum 65536
            tc qdisc add dev lo parent 1:{class} tbf rate 1mbit burst 8k latency 200ms
            tc filter add dev lo parent 1: protocol ip u32 match ip protocol 17 0xff \
                match ip {side} {port} 0xffff flowid 1:{class}"
        ));
    }
}

pub(crate) fn throttled() {
    namespace::inside(&["throttled"], || {
        println!(
            "| Blob | Store | With a node throttled | Read | With a node throttled |\n|---|---|---|---|---|"
        );
        let ratios = THROTTLED_SIZES.map(|(name, len, rounds)| {
            let home = Home::with_testnet(NODES, 1000);
            let floe = |line: &str| home.command(line);
            let round = |round: usize| {
                let (storing, stored) = store(&home, floe, len);
                home.until_all_whole(2 * round + 1);
                let reading = read(&home, floe, &stored).0;
                // A store sends as much to any node, but a read needs this one most.
                let address = home.address(first_row_owner(&home, &text(&stored["id"]))).to_string();
                throttle(address.split('/').nth(4).unwrap());
                let slow_reading = read(&home, floe, &stored).0;
                let slow_storing = store(&home, floe, len).0;
                shell("tc qdisc del dev lo root");
                home.until_all_whole(2 * round + 2);
                [storing, slow_storing, reading, slow_reading]
            };
            let runs = Vec::from_iter((0..rounds).map(round));
            let [store, slow_store, read, slow_read] = [0, 1, 2, 3].map(|at| median(runs.iter().map(|run| run[at])));
            let ratios = [slow_store / store, slow_read / read];
            println!(
                "| {name} | {store:.3} s | {slow_store:.3} s ({:.2}×) | {read:.3} s | {slow_read:.3} s ({:.2}×) |",
                ratios[0], ratios[1]
            );
            ratios
        });
        let series = [("store", 0), ("read", 1)]
            .map(|(name, at)| (name, ratios.map(|both| both[at]).to_vec()));
        plot::bars(
            "throttled",
            "One node at 1 Mbit/s: times as long as without",
            &THROTTLED_SIZES.map(|size| size.0),
            &series,
        );
    });
}

/// A testnet, and clients beyond a line.
struct Distant {
    home: Home,
    far: Far,
}

impl Distant {
    fn floe(&self, line: &str) -> Command {
        self.home.through(&["nsenter", "-t", &self.far.pid(), "-n"], line)
    }

    fn set_delay(&self, round_trip: Duration) {
        self.far.set_line(Line { round_trip, ..Line::default() });
    }

    /// For each of [`DELAYS`], the median seconds for a new process to store, and to read.
    /// `blobs` counts what the testnet holds.
    fn new_processes(&self, len: usize, rounds: usize, blobs: &mut usize) -> [[f64; 2]; 2] {
        let (home, floe) = (&self.home, |line: &str| self.floe(line));
        let round = |_| {
            DELAYS.map(|delay| {
                self.set_delay(delay);
                let (storing, stored) = store(home, floe, len);
                *blobs += 1;
                home.until_all_whole(*blobs);
                [storing, read(home, floe, &stored).0]
            })
        };
        let runs = Vec::from_iter((0..rounds).map(round));
        [0, 1].map(|delay| [0, 1].map(|step| median(runs.iter().map(|run| run[delay][step]))))
    }

    /// For each of [`DELAYS`], the median seconds for curl to get 1 KiB from a gateway beside it, which has
    /// read other blobs but not this one. The first figure is for a plain request. The second is for one that
    /// names a type in `Accept`, so that the gateway does not look up the blob's.
    fn warm_gateway(&self, blobs: &mut usize) -> [[f64; 2]; 2] {
        let home = &self.home;
        let names =
            Vec::from_iter((0..WARMING_READS + 2 * WARM_READS).map(|n| format!("small-{n}")));
        names.iter().for_each(|name| write_random(&home.path(name), 1 << 10));
        let (_, stored) = timed(home.command(&format!("store {}", names.join(" "))));
        *blobs += names.len();
        home.until_all_whole(*blobs);

        // Each delay has a gateway of its own, since a connection would remember the other's round trip.
        DELAYS.map(|delay| {
            self.set_delay(delay);
            let gateway = Gateway::start(|line| self.floe(line), FAR_HOST);
            let get = |blob: usize, accept: &str| {
                let copy = home.path("copy");
                let mut command = curl(&["nsenter", "-t", &self.far.pid(), "-n"]);
                command.args(["--header", &format!("Accept: {accept}"), "--output"]).arg(&copy);
                command.arg(gateway.blob_url(&text(&stored[blob]["id"])));
                let (seconds, _) = timed_output(command);
                check_and_remove(&copy, &home.path(&names[blob]));
                seconds
            };
            for blob in 0..WARMING_READS {
                get(blob, "*/*");
            }
            [(0, "*/*"), (1, "application/octet-stream")].map(|(way, accept)| {
                let first = WARMING_READS + way * WARM_READS;
                median((first..first + WARM_READS).map(|blob| get(blob, accept)))
            })
        })
    }
}

/// Prints a row for each of two steps. Round trips are the time that the delay adds, over the delay.
fn print_rows(size: &str, len: usize, steps: [&str; 2], [near, distant]: [[f64; 2]; 2]) {
    for ((step, near), distant) in steps.into_iter().zip(near).zip(distant) {
        let cells = if len < 1 << 20 {
            format!("{:.1} |", (distant - near) / ROUND_TRIP.as_secs_f64())
        } else {
            format!("| {:.1} MB/s", len as f64 / distant / 1e6)
        };
        println!("| {size} | {step} | {near:.2} s | {distant:.2} s | {cells} |");
    }
}

pub(crate) fn far() {
    namespace::inside(&["far"], || {
        let distant = Distant { home: Home::with_testnet(NODES, 1000), far: Far::new() };
        print_header(["Blob", "Step", "No delay", "100 ms", "Round trips", "Throughput"]);
        let mut blobs = 0;
        let steps = ["read from a warm gateway", "the same, with a type in `Accept`"];
        print_rows("1 KiB", 1 << 10, steps, distant.warm_gateway(&mut blobs));
        for (size, len, rounds) in FAR_SIZES {
            print_rows(
                size,
                len,
                ["store", "read"],
                distant.new_processes(len, rounds, &mut blobs),
            );
        }
    });
}
