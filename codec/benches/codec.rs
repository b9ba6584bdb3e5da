//! Times the codec at 1,000 shards, beside other encoders in the same run.
//!
//! Each argument is a peer's command line. It is run with the shard count and a length, codes a
//! blob whose byte `i` is `i mod 251`, and prints `{"id", "encode", "decode"}` with the seconds
//! for one encoding, and for one decoding from every third primary sliver with the default check.
//!
//! Everyone encodes the blob once, untimed, just before. A virtual machine may have given its free
//! memory back to the host, and getting it again can take as long as the coding.

use std::{error::Error, process::Command, time::Instant};

use bytes::Bytes;
use floe_codec::{Axis, Check, ShardCount, Sliver, decode, encode};
use serde_json::Value;

const SHARDS: u64 = 1000;
const SIZES: [(&str, usize); 4] =
    [("1 KiB", 1 << 10), ("1 MiB", 1 << 20), ("32 MiB", 32 << 20), ("256 MiB", 256 << 20)];
/// Floe and the peers take turns this often, and the median counts.
const ROUNDS: usize = 5;

struct Run {
    id: String,
    seconds: [f64; 2],
}

fn run_floe(data: &Bytes) -> Result<Run, Box<dyn Error>> {
    let shards = ShardCount::new(SHARDS)?;
    let start = Instant::now();
    let blob = encode(shards, data.clone())?;
    let encoding = start.elapsed();
    let third: Vec<Sliver> =
        shards.pairs().step_by(3).map(|pair| blob.sliver(Axis::Primary, pair)).collect();
    let start = Instant::now();
    let decoded = decode(&third, Some(blob.metadata()), Check::Default)?;
    let decoding = start.elapsed();
    assert!(decoded == data, "decoding gave other bytes");
    Ok(Run { id: blob.id().to_string(), seconds: [encoding.as_secs_f64(), decoding.as_secs_f64()] })
}

fn run_peer(command: &str, len: usize) -> Option<Run> {
    let output =
        Command::new("sh").arg("-c").arg(format!("{command} {SHARDS} {len}")).output().ok()?;
    let Ok(report) = serde_json::from_slice::<Value>(&output.stdout) else {
        eprintln!("`{command}` failed: {}", String::from_utf8_lossy(&output.stderr).trim());
        return None;
    };
    let seconds = [report["encode"].as_f64()?, report["decode"].as_f64()?];
    Some(Run { id: report["id"].as_str()?.to_owned(), seconds })
}

fn median(runs: &[Run], step: usize) -> Option<f64> {
    let mut seconds: Vec<f64> = runs.iter().map(|run| run.seconds[step]).collect();
    seconds.sort_by(f64::total_cmp);
    seconds.get(seconds.len() / 2).copied()
}

fn main() -> Result<(), Box<dyn Error>> {
    let peers: Vec<String> = std::env::args().skip(1).filter(|arg| arg != "--bench").collect();
    let titles: String = peers.iter().map(|peer| format!(" `{peer}` |")).collect();
    println!("| Blob | Step | Floe |{titles}\n|---|---|---|{}", "---|".repeat(peers.len()));
    for (name, len) in SIZES {
        let data: Bytes = (0..len).map(|i| (i % 251) as u8).collect();
        let mut own: Vec<Run> = Vec::new();
        let mut theirs: Vec<Vec<Run>> = peers.iter().map(|_| Vec::new()).collect();
        for _ in 0..ROUNDS {
            drop(encode(ShardCount::new(SHARDS)?, data.clone())?);
            own.push(run_floe(&data)?);
            for (peer, runs) in peers.iter().zip(&mut theirs) {
                runs.extend(run_peer(peer, len));
            }
        }
        assert!(theirs.iter().flatten().all(|run| run.id == own[0].id), "a peer got another ID");
        for (step, title) in ["encode", "decode"].into_iter().enumerate() {
            let floe = median(&own, step).ok_or("no rounds")?;
            let cell = |runs: &Vec<Run>| match median(runs, step) {
                Some(peer) => format!(" {peer:.3} s ({:.1}×) |", peer / floe),
                None => " failed |".to_owned(),
            };
            println!(
                "| {name} | {title} | {floe:.3} s |{}",
                theirs.iter().map(cell).collect::<String>()
            );
        }
    }
    Ok(())
}
