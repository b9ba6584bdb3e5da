//! Storing and reading over links that are thin or long.

use std::time::Duration;

use crate::{
    harness::Home,
    measure::median,
    namespace::{self, Far, Line, shell},
    plot,
    round_trip::{NODES, read, store},
};

/// Names, lengths, and how often each is measured.
const SIZES: [(&str, usize, usize); 3] =
    [("1 KiB", 1 << 10, 9), ("32 MiB", 32 << 20, 5), ("256 MiB", 256 << 20, 3)];
const ROUND_TRIP: Duration = Duration::from_millis(100);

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
        let ratios = SIZES.map(|(name, len, rounds)| {
            let home = Home::with_testnet(NODES, 1000);
            let (floe, address) = (|line: &str| home.command(line), home.address(0).to_string());
            let round = |round: usize| {
                let (storing, stored) = store(&home, floe, len);
                home.until_all_whole(2 * round + 1);
                let reading = read(floe, &stored).0;
                throttle(address.split('/').nth(4).unwrap());
                let slow_reading = read(floe, &stored).0;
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
            &SIZES.map(|size| size.0),
            &series,
        );
    });
}

pub(crate) fn far() {
    namespace::inside(&["far"], || {
        let (home, far) = (Home::with_testnet(NODES, 1000), Far::new());
        let floe = |line: &str| home.through(&["nsenter", "-t", &far.pid(), "-n"], line);
        println!(
            "| Blob | Step | No delay | 100 ms | Round trips | Throughput |\n|---|---|---|---|---|---|"
        );
        let mut blobs: usize = 0;
        for (name, len, rounds) in SIZES {
            let [near, distant] = [Duration::ZERO, ROUND_TRIP].map(|delay| {
                far.set_line(Line { round_trip: delay, ..Line::default() });
                let round = |_| {
                    let (storing, stored) = store(&home, floe, len);
                    blobs += 1;
                    home.until_all_whole(blobs);
                    [storing, read(floe, &stored).0]
                };
                let runs = Vec::from_iter((0..rounds / 2).map(round));
                [0, 1].map(|step| median(runs.iter().map(|run| run[step])))
            });
            for ((step, near), distant) in ["store", "read"].into_iter().zip(near).zip(distant) {
                let (trips, rate) =
                    ((distant - near) / ROUND_TRIP.as_secs_f64(), len as f64 / distant / 1e6);
                let cells = if len < 1 << 20 {
                    format!("{trips:.0} |")
                } else {
                    format!("| {rate:.1} MB/s")
                };
                println!("| {name} | {step} | {near:.2} s | {distant:.2} s | {cells} |");
            }
        }
    });
}
