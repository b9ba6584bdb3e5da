//! Time, memory and temporary files for large files.

use std::{
    fs::{self, File},
    io,
    process::Stdio,
    thread,
};

use crate::{
    files::{assert_same, check_and_remove, write_random},
    harness::Home,
    measure::{Usage, memory, print_header},
    round_trip::NODES,
};

#[derive(Clone, Copy)]
struct Input {
    name: &'static str,
    len: usize,
    is_piped: bool,
}

/// The others' time for each byte is compared with this one's.
const BASE: Input = Input { name: "a file of 256 MiB", len: 256 << 20, is_piped: false };
const LARGEST: [Input; 2] = [
    Input { name: "a file of 2 GiB", len: 2 << 30, is_piped: false },
    Input { name: "a pipe of 2 GiB", len: 2 << 30, is_piped: true },
];

struct Figures {
    /// For storing, for reading, and for reading with four nodes down.
    steps: [Usage; 3],
    /// The peak resident size of the largest node, in MiB.
    node_memory: u64,
}

fn round_trip(Input { len, is_piped, .. }: Input) -> Figures {
    let home = Home::with_testnet(NODES, 1000);
    let (file, temporary) = (home.path("file"), home.path("temporary"));
    fs::create_dir(&temporary).unwrap();
    write_random(&file, len);
    let mut store = home.command(if is_piped { "store -" } else { "store file" });
    store.stdout(File::create(home.path("id")).unwrap());
    if is_piped {
        let ((reader, mut writer), mut file) = (io::pipe().unwrap(), File::open(&file).unwrap());
        thread::spawn(move || io::copy(&mut file, &mut writer).unwrap());
        store.stdin(reader);
    }
    let storing = Usage::of(store, &temporary);
    let id = fs::read_to_string(home.path("id")).unwrap()[..43].to_owned();
    home.until_all_whole(1);

    let read = || {
        let mut read = home.command(&format!("read {id}"));
        if is_piped {
            let ((reader, writer), file) = (io::pipe().unwrap(), file.clone());
            let checking = thread::spawn(move || assert_same(reader, &file));
            read.stdout(writer);
            (Usage::of(read, &temporary), checking.join().unwrap()).0
        } else {
            read.args(["-o", "copy"]).stdout(Stdio::null());
            (Usage::of(read, &temporary), check_and_remove(&home.path("copy"), &file)).0
        }
    };
    let reading = if is_piped { read() } else { Usage::summary(&[read(), read(), read()]) };
    let nodes = (0..NODES).map(|node| memory(home.pid(node), "VmHWM").unwrap());
    let node_memory = nodes.max().unwrap();
    home.ok("testnet stop 0 2 4 6");
    Figures { steps: [storing, reading, read()], node_memory }
}

pub(crate) fn run() {
    // The base runs before, between and after the others.
    let mut base_runs = vec![round_trip(BASE)];
    let largest = LARGEST.map(|input| {
        let figures = round_trip(input);
        base_runs.push(round_trip(BASE));
        (input, figures)
    });
    let step = |at: usize| Vec::from_iter(base_runs.iter().map(|run| run.steps[at]));
    let steps = [0, 1, 2].map(|at| Usage::summary(&step(at)));
    let node_memory = base_runs.iter().map(|run| run.node_memory).max().unwrap();
    let base_rates = steps.map(|usage| usage.seconds / BASE.len as f64);

    print_header([
        "Input",
        "Store",
        "Read",
        "Read with 4 nodes down",
        "Time for each byte over the first row's: store, read",
        "A store's temporary files over the input",
        "The largest node",
    ]);
    for (input, figures) in [(BASE, Figures { steps, node_memory })].into_iter().chain(largest) {
        let (Figures { steps, node_memory }, len) = (figures, input.len as f64);
        let cells = steps.map(|usage| format!("{:.1} s, {} MiB", usage.seconds, usage.memory));
        let [store, read] = [0, 1].map(|at| steps[at].seconds / len / base_rates[at]);
        println!(
            "| {} | {} | {store:.2}, {read:.2} | {:.2} | {node_memory} MiB |",
            input.name,
            cells.join(" | "),
            steps[0].temporary as f64 / len
        );
    }
}
