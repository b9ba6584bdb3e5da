//! The faults, and how each begins and ends.

use std::{fs, time::Duration};

use rand::seq::{IndexedRandom as _, IteratorRandom as _};

use crate::{
    chain::{
        self, Congestion,
        servers::{self, SERVERS, ServerFault},
    },
    disk::DiskFault,
    entropy,
    model::{self, Subject},
    network,
    plan::{Role, WRITERS},
    process::{Conditions, lock},
    timeline,
    world::World,
};

/// Two honest clocks may differ by twice this.
const MAX_SKEW_MILLIS: i64 = 2000;
/// A process that is to die at one of its next operations is killed after this long in any case.
const LONGEST_COUNTDOWN: Duration = Duration::from_secs(15);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Delay,
    Loss,
    Partition,
    OneWayPartition,
    Crash,
    Pause,
    ClockSkew,
    SlowMachine,
    PowerLoss,
    FullDisk,
    FlippedBits,
    DiskErrors,
    WipedDisk,
    Reorganisation,
    FullBlocks,
    StuckServer,
    LaggingServer,
    PrunedServer,
    FailingServer,
    /// A writer gives a call up halfway. The writers do that themselves.
    CancelledWrite,
}

impl Kind {
    pub(crate) const ALL: [Self; 20] = {
        use Kind::*;
        [
            Delay,
            Loss,
            Partition,
            OneWayPartition,
            Crash,
            Pause,
            ClockSkew,
            SlowMachine,
            PowerLoss,
            FullDisk,
            FlippedBits,
            DiskErrors,
            WipedDisk,
            Reorganisation,
            FullBlocks,
            StuckServer,
            LaggingServer,
            PrunedServer,
            FailingServer,
            CancelledWrite,
        ]
    };

    /// Whether it happens only to the nodes with a bad disk.
    pub(crate) fn loses_data(self) -> bool {
        matches!(self, Self::FlippedBits | Self::DiskErrors | Self::WipedDisk)
    }
}

/// Begins a fault of one of the plan's kinds.
pub(crate) fn inject(world: &mut World) {
    let Some(&kind) = world.plan.faults.choose(&mut rand::rng()) else { return };
    // Most faults are short, some outlast an epoch, and a few outlast three.
    let duration = match rand::random_range(0..48) {
        0 if !world.plan.has_challenges => world.plan.epoch.mul_f64(3.2),
        0..6 => world.plan.epoch.mul_f64(rand::random_range(0.2..1.5)),
        _ => entropy::seconds(1.0, 30.0),
    };
    Fault { world, kind, duration }.begin();
}

/// Stops a node, empties its data folder, and starts it again.
pub(crate) fn wipe(world: &mut World, node: usize) {
    world.hosts[node].kill();
    let _ = fs::remove_dir_all(world.site.nodes[node].data_path());
    world.restart_after(node, Duration::from_secs(1));
}

struct Fault<'a> {
    world: &'a mut World,
    kind: Kind,
    duration: Duration,
}

impl Fault<'_> {
    fn begin(mut self) {
        let (plan, rng) = (self.world.plan.clone(), &mut rand::rng());
        let (nodes, machines) = (plan.nodes.len(), plan.client_machine(WRITERS + 1));
        let (machine, node) = (rand::random_range(0..machines), rand::random_range(0..nodes));
        let bad_disk = (0..nodes)
            .filter(|node| plan.nodes[*node].role == Role::BadDisk)
            .choose(rng)
            .unwrap_or_default();
        match self.kind {
            Kind::Delay => self.set(machine, |own| &mut own.delay, entropy::seconds(0.1, 4.0)),
            Kind::Loss => self.set(machine, |own| &mut own.loss, rand::random_range(0.02..0.5)),
            Kind::SlowMachine => self.set(machine, |own| &mut own.is_slow, true),
            Kind::Partition | Kind::OneWayPartition => {
                self.partition((0..machines).sample(rng, rand::random_range(1..=3)))
            }
            Kind::Crash => self.crash(vec![machine]),
            // The power fails for one node, or for all at once.
            Kind::PowerLoss => {
                self.crash(if rand::random_bool(0.7) { vec![node] } else { (0..nodes).collect() })
            }
            Kind::Pause => {
                self.announce(&[machine], "");
                self.world.hosts[machine].set_paused(true);
                self.at_end(move |world| world.hosts[machine].set_paused(false));
            }
            // Skew within the bound disturbs nobody.
            Kind::ClockSkew => {
                let skew = rand::random_range(-MAX_SKEW_MILLIS..=MAX_SKEW_MILLIS);
                self.announce(
                    &[],
                    format_args!(
                        "{} is now off by {skew} ms",
                        self.world.hosts[machine].machine.name
                    ),
                );
                lock(&self.world.hosts[machine].machine.conditions).skew_millis = skew;
            }
            Kind::FullDisk => {
                self.disk(node, if rand::random() { DiskFault::Full } else { DiskFault::OverQuota })
            }
            Kind::DiskErrors => {
                self.disk(bad_disk, DiskFault::Errors(*[0.002, 0.05, 1.0].choose(rng).unwrap()))
            }
            Kind::FlippedBits => self.flip_bits(bad_disk),
            Kind::WipedDisk => {
                self.announce(&[bad_disk], "");
                wipe(self.world, bad_disk);
            }
            Kind::Reorganisation => self.reorganise(),
            Kind::FullBlocks => self.fill_blocks(),
            Kind::StuckServer => {
                self.server(ServerFault::Stuck(chain::with(|chain| chain.height())))
            }
            Kind::LaggingServer => {
                let blocks = rand::random_range(1..=12);
                self.server(if rand::random() {
                    ServerFault::Lagging(blocks)
                } else {
                    ServerFault::Uneven(blocks)
                });
            }
            Kind::PrunedServer => {
                self.duration = (8 * self.duration).min(plan.epoch);
                self.server(ServerFault::Pruned);
            }
            Kind::FailingServer => self.server(if rand::random() {
                ServerFault::Dropping
            } else {
                ServerFault::Silent
            }),
            Kind::CancelledWrite => {}
        }
    }

    /// Tells the timeline of the fault, and the model of the machines that it disturbs.
    fn announce(&self, disturbed: &[usize], details: impl std::fmt::Display) {
        let names = Vec::from_iter(
            disturbed.iter().map(|machine| &*self.world.hosts[*machine].machine.name),
        );
        timeline::note(format_args!(
            "FAULT {:?} for {:.1?} on [{}] {details}",
            self.kind,
            self.duration,
            names.join(" ")
        ));
        timeline::count(format_args!("fault {:?}", self.kind));
        for machine in disturbed {
            model::with(|model| model.disturb(Subject::Machine(*machine), self.duration));
        }
    }

    fn at_end(&mut self, mend: impl FnOnce(&mut World) + 'static) {
        let kind = self.kind;
        self.world.after(self.duration, move |world| {
            timeline::note(format_args!("a fault {kind:?} has ended"));
            mend(world);
        });
    }

    fn set<T: Default + std::fmt::Debug + 'static>(
        &mut self,
        machine: usize,
        field: fn(&mut Conditions) -> &mut T,
        value: T,
    ) {
        self.announce(&[machine], format_args!("{value:.2?}"));
        *field(&mut lock(&self.world.hosts[machine].machine.conditions)) = value;
        self.at_end(move |world| {
            *field(&mut lock(&world.hosts[machine].machine.conditions)) = T::default()
        });
    }

    /// Cuts a group of machines off from all others, and perhaps from the chain, or only from one other machine.
    fn partition(&mut self, group: Vec<usize>) {
        let mut others =
            Vec::from_iter((0..self.world.hosts.len()).filter(|other| !group.contains(other)));
        let (mut disturbed, is_total) = (group.clone(), rand::random_bool(0.7));
        if !is_total {
            others.truncate(1);
            disturbed.extend(&others);
        }
        let (is_outbound, is_both): (bool, bool) = (rand::random(), self.kind == Kind::Partition);
        let pairs = group.iter().flat_map(|own| others.iter().map(|other| (*own, *other)));
        let paths = Vec::from_iter(
            pairs
                .flat_map(|(own, other)| {
                    [
                        (is_both || is_outbound).then_some((own, other)),
                        (is_both || !is_outbound).then_some((other, own)),
                    ]
                })
                .flatten(),
        );
        let is_cut_off = is_total && rand::random();
        self.announce(
            &disturbed,
            format_args!("from all: {is_total}, from the chain: {is_cut_off}"),
        );
        let apply = move |world: &mut World, is_cut: bool| {
            paths.iter().for_each(|(from, to)| network::set_cut(*from, *to, is_cut));
            for machine in group.iter().filter(|_| is_cut_off) {
                lock(&world.hosts[*machine].machine.conditions).is_cut_off = is_cut;
            }
        };
        apply(self.world, true);
        self.at_end(move |world| apply(world, false));
    }

    /// Has processes die at one of their next operations, which may be in the middle of a commit.
    fn crash(&mut self, machines: Vec<usize>) {
        let down = self.duration;
        self.duration += LONGEST_COUNTDOWN;
        self.announce(&machines, "");
        for machine in machines {
            let Some(process) = self.world.hosts[machine].process().cloned() else { continue };
            process.die_after(
                1 << rand::random_range(0..8) | rand::random_range(0..8),
                rand::random(),
            );
            self.world.doom(machine, down, self.kind == Kind::PowerLoss);
            self.world.after(LONGEST_COUNTDOWN, move |world| {
                if !process.is_dead() {
                    world.hosts[machine].kill();
                    world.handle_exit(machine);
                }
            });
        }
    }

    fn disk(&mut self, node: usize, fault: DiskFault) {
        self.announce(&[node], format_args!("{fault:?}"));
        *lock(&self.world.hosts[node].machine.drive.fault) = fault;
        self.at_end(move |world| *lock(&world.hosts[node].machine.drive.fault) = DiskFault::None);
    }

    /// Flips bits in the databases and in a sealed replica. The node starts again, or its cache would hide them.
    fn flip_bits(&mut self, node: usize) {
        self.announce(&[node], "");
        self.world.hosts[node].kill();
        (0..rand::random_range(1..=8))
            .for_each(|_| self.world.hosts[node].machine.drive.flip_bit());
        let sealed = fs::read_dir(self.world.site.nodes[node].data_path().join("sealed"));
        let mut files =
            Vec::from_iter(sealed.into_iter().flatten().flatten().map(|entry| entry.path()));
        files.sort();
        if let Some(path) = files.choose(&mut rand::rng()) {
            let mut bytes = fs::read(path).unwrap();
            let at = rand::random_range(0..bytes.len());
            bytes[at] ^= 1;
            fs::write(path, bytes).unwrap();
        }
        self.world.restart_after(node, Duration::from_secs(1));
    }

    /// Waits for blocks with transactions, since replacing empty ones changes little.
    fn reorganise(&mut self) {
        fn attempt(world: &mut World, tries: u32) {
            let depth = rand::random_range(1..=world.plan.reorganisation_depth);
            match chain::with(|chain| chain.recent_transactions(depth)) {
                0 if tries > 0 => {
                    world.after(world.plan.block_time, move |world| attempt(world, tries - 1))
                }
                undone => {
                    timeline::note(format_args!(
                        "FAULT Reorganisation of {depth} blocks with {undone} transactions"
                    ));
                    timeline::count("fault Reorganisation");
                    model::with(|model| model.disturb(Subject::Chain, Duration::ZERO));
                    chain::with(|chain| chain.reorganise(depth));
                }
            }
        }
        attempt(self.world, 20);
    }

    fn fill_blocks(&mut self) {
        let congestion =
            if rand::random() { Congestion::Full } else { Congestion::Dear(3_000_000_000) };
        self.announce(&[], format_args!("{congestion:?}"));
        model::with(|model| model.disturb(Subject::Chain, self.duration));
        chain::with(|chain| chain.congestion = congestion);
        self.at_end(|_| chain::with(|chain| chain.congestion = Congestion::None));
    }

    /// A server's fault disturbs the machines that have no sound server left. A pruned one counts as sound.
    fn server(&mut self, fault: ServerFault) {
        let server = rand::random_range(0..SERVERS);
        if servers::fault(server) != ServerFault::None {
            return;
        }
        servers::set_fault(server, fault);
        let is_sound = |server: &usize| {
            matches!(servers::fault(*server), ServerFault::None | ServerFault::Pruned)
        };
        let plan = self.world.plan.clone();
        let is_disturbed = |machine: &usize| {
            let own = &plan.servers[*machine];
            // A client's call may fail while it changes servers. A node has to keep up with its duties.
            let is_client = *machine >= plan.nodes.len();
            own.contains(&server) && !is_sound(&server) && (is_client || !own.iter().any(is_sound))
        };
        let disturbed = Vec::from_iter((0..plan.servers.len()).filter(is_disturbed));
        self.announce(&disturbed, format_args!("server {server}: {fault:?}"));
        self.at_end(move |_| servers::set_fault(server, ServerFault::None));
    }
}
