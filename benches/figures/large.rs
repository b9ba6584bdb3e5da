//! Time and memory for large files.

use std::{
    fs::{self, File},
    io::{self, Write as _},
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use crate::{
    harness::{Home, noise},
    measure::memory,
};

const NODES: usize = 7;

/// Runs `command` to its end, and gives its seconds and its peak memory.
fn measure(mut command: Command) -> String {
    let (start, mut child, mut peak) = (Instant::now(), command.spawn().unwrap(), 0);
    drop(command);
    while child.try_wait().unwrap().is_none() {
        peak = memory(child.id().into(), "VmHWM").unwrap_or(peak);
        thread::sleep(Duration::from_millis(5));
    }
    assert!(child.wait().unwrap().success());
    format!("{:.1} s, {peak} MiB", start.elapsed().as_secs_f64())
}

fn assert_is_file(mut copy: impl io::BufRead, mebibytes: u64) {
    let mut piece = vec![0; 1 << 20];
    for seed in 0..mebibytes {
        copy.read_exact(&mut piece).unwrap();
        assert!(piece == noise(seed, 1 << 20));
    }
    assert!(copy.fill_buf().unwrap().is_empty());
}

fn round_trip(mebibytes: u64, is_piped: bool) {
    let home = Home::with_testnet(NODES, 1000);
    let mut file = File::create(home.path("file")).unwrap();
    (0..mebibytes).for_each(|seed| file.write_all(&noise(seed, 1 << 20)).unwrap());
    let mut store = home.command(if is_piped { "store -" } else { "store file" });
    store.stdout(File::create(home.path("id")).unwrap());
    if is_piped {
        let ((reader, mut writer), mut file) =
            (io::pipe().unwrap(), File::open(home.path("file")).unwrap());
        thread::spawn(move || io::copy(&mut file, &mut writer).unwrap());
        store.stdin(reader);
    }
    let storing = measure(store);
    let id = fs::read_to_string(home.path("id")).unwrap()[..43].to_owned();
    home.until_all_whole(1);

    let read = || {
        let mut read = home.command(&format!("read {id}"));
        if is_piped {
            let (reader, writer) = io::pipe().unwrap();
            let checking =
                thread::spawn(move || assert_is_file(io::BufReader::new(reader), mebibytes));
            read.stdout(writer);
            (measure(read), checking.join().unwrap()).0
        } else {
            read.args(["-o", "copy"]).stdout(Stdio::null());
            let reading = measure(read);
            assert_is_file(io::BufReader::new(File::open(home.path("copy")).unwrap()), mebibytes);
            fs::remove_file(home.path("copy")).unwrap();
            reading
        }
    };
    let reading = read();
    let nodes = (0..NODES).map(|node| memory(home.pid(node), "VmHWM").unwrap()).max();
    home.ok("testnet stop 0 2 4 6");
    let from = if is_piped { "pipe" } else { "file" };
    println!(
        "| {mebibytes} MiB | {from} | {storing} | {reading} | {} | {} MiB |",
        read(),
        nodes.unwrap()
    );
}

pub(crate) fn run() {
    println!(
        "| Size | Through a | Store | Read | Read with 4 nodes down | Largest node |\n|---|---|---|---|---|---|"
    );
    for (mebibytes, is_piped) in [(200, false), (640, false), (2048, false), (2048, true)] {
        round_trip(mebibytes, is_piped);
    }
}
