//! Network namespaces that belong to this program alone, and a bad line between two of them.
//!
//! It takes Linux, `unshare`, `nsenter`, `ip` and `tc`, and no privileges.

use std::{
    env,
    fs::{self, File},
    io::{Read as _, Write as _},
    process::{Child, Command, Stdio},
    sync::{Arc, Mutex, mpsc},
    thread,
    time::{Duration, Instant},
};

use rand::{RngExt as _, SeedableRng as _, rngs::StdRng};
use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

/// Names the file that the inner process writes when its work is done.
const INSIDE: &str = "FLOE_INSIDE_NAMESPACE";

#[track_caller]
pub(crate) fn shell(script: &str) {
    assert!(Command::new("sh").args(["-ec", script]).status().unwrap().success(), "{script}");
}

pub(crate) fn is_inside() -> bool {
    env::var_os(INSIDE).is_some()
}

/// Runs `work` in a new process of this program, with a namespace of its own. `arguments` lead it there.
pub(crate) fn inside(arguments: &[&str], work: fn()) {
    if is_inside() {
        shell("ip link set lo up");
        work();
        return fs::write(env::var_os(INSIDE).unwrap(), "").unwrap();
    }
    let folder = tempfile::tempdir().unwrap();
    let done = folder.path().join("done");
    let mut command = Command::new("unshare");
    command.args(["--map-root-user", "--net"]).arg(env::current_exe().unwrap()).args(arguments);
    assert!(command.env(INSIDE, &done).status().unwrap().success());
    assert!(done.exists(), "{arguments:?} lead to nothing");
}

fn tunnel(name: &str) -> File {
    const TUNSETIFF: Opcode = opcode::write::<i32>(b'T', 202);
    const IFF_TUN_NO_PI: u16 = 0x1001;
    let device = File::options().read(true).write(true).open("/dev/net/tun").unwrap();
    let mut request = [0_u8; 40];
    request[..name.len()].copy_from_slice(name.as_bytes());
    request[16..18].copy_from_slice(&IFF_TUN_NO_PI.to_ne_bytes());
    #[allow(unsafe_code, reason = "no safe call makes a tunnel")]
    // SAFETY: the call reads and writes one `ifreq`, which has at most 40 bytes and no pointer here.
    unsafe { ioctl(&device, Updater::<TUNSETIFF, _>::new(&mut request)) }.unwrap();
    device
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Line {
    pub(crate) round_trip: Duration,
    /// The parts of the packets that are lost: of UDP, which nodes speak, and of the rest, as to the chain.
    pub(crate) loss: [f64; 2],
}

/// Passes packets on after a delay, or loses them. It stands in for netem, which not every kernel has.
fn relay(mut from: File, mut to: File, state: Arc<Mutex<Line>>) {
    const PROTOCOL_AT: usize = 9;
    const UDP: u8 = 17;
    let (sender, line) = mpsc::channel::<(Instant, Vec<u8>)>();
    thread::spawn(move || {
        let (mut packet, mut dice) = ([0; 2048], StdRng::seed_from_u64(1));
        while let Ok(len) = from.read(&mut packet) {
            let Line { round_trip, loss } = *state.lock().unwrap();
            if dice.random_bool(loss[usize::from(packet[PROTOCOL_AT] != UDP)]) {
                continue;
            }
            let due = Instant::now() + round_trip / 2;
            sender.send((due, packet[..len].to_vec())).unwrap();
        }
    });
    thread::spawn(move || {
        for (due, packet) in line {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            let _ = to.write(&packet);
        }
    });
}

/// A second namespace, whose 127.0.0.1 is this one's, over a line with packets of 1,500 bytes.
pub(crate) struct Far {
    holder: Child,
    line: Arc<Mutex<Line>>,
}

impl Far {
    pub(crate) fn new() -> Self {
        let mut holder = Command::new("unshare");
        holder
            .args(["--net", "sh", "-c", "echo; exec cat"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut holder = holder.spawn().unwrap();
        holder.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        let ([near, far], pid) = (["near", "far"].map(tunnel), holder.id());
        let set_up = |name: &str, address: &str| {
            format!(
                "ip addr add {address}/24 dev {name}; ip link set {name} up txqueuelen 20000
                echo 1 > /proc/sys/net/ipv4/conf/{name}/route_localnet"
            )
        };
        shell(&format!(
            "{}; ip link set far netns {pid}
            nsenter -t {pid} -n sh -ec 'ip link set lo up; ip addr flush dev lo; {}; ip route add 127.0.0.1 via 10.0.0.1'",
            set_up("near", "10.0.0.1"),
            set_up("far", "10.0.0.2")
        ));
        let line: Arc<Mutex<Line>> = Arc::default();
        relay(near.try_clone().unwrap(), far.try_clone().unwrap(), line.clone());
        relay(far, near, line.clone());
        Self { holder, line }
    }

    pub(crate) fn pid(&self) -> String {
        self.holder.id().to_string()
    }

    pub(crate) fn set_line(&self, line: Line) {
        *self.line.lock().unwrap() = line;
    }
}

impl Drop for Far {
    fn drop(&mut self) {
        // Waiting closes its input.
        let _ = self.holder.wait();
    }
}
