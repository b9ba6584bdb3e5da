//! One run: founding the network, stepping its processes through the faults, and letting it recover.

use std::{backtrace::Backtrace, collections::BTreeMap, panic, path::Path, rc::Rc, time::Duration};

use futures::FutureExt as _;

use crate::{
    chain::{self, servers},
    crypto,
    disk::Drives,
    entropy, faults, invariants,
    model::{self, Subject},
    network::{self, Endpoints},
    plan::{Plan, Role, WRITERS},
    process::{self, Host, Program},
    programs::{self, Site},
    runner, timeline,
};

/// After the last fault has ended, the network has this long to become whole.
pub(crate) const RECOVERY_TIME: Duration = Duration::from_secs(30 * 60);
/// A program that has failed is started again after this long, as a service manager would do.
const RESTART_DELAY: Duration = Duration::from_secs(5);

type Event = Box<dyn FnOnce(&mut World)>;

pub(crate) struct World {
    pub(crate) plan: Rc<Plan>,
    pub(crate) site: Rc<Site>,
    /// The nodes, the writers, the reader, the operator and the observer, in that order.
    pub(crate) hosts: Vec<Host>,
    /// What is to happen, by its time and then by the order of its scheduling.
    events: BTreeMap<(Duration, u64), Event>,
    scheduled: u64,
    /// For each machine whose process is about to crash, how long it stays down, and whether its power fails.
    doomed: BTreeMap<usize, (Duration, bool)>,
}

/// Puts all stand-ins in place.
fn install() {
    process::install();
    floe_p2p::transport::simulate(&Endpoints);
    floe_chain::simulate_servers(servers::post);
    floe_storage::simulate_disk(&Drives);
    rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build_global().unwrap();
    panic::set_hook(Box::new(|panic| {
        // redb may panic on a damaged page, which the node expects and catches.
        let is_in_redb = || {
            panic.location().is_some_and(|place| {
                place.file().contains("redb")
                    || (place.file().contains("/library/")
                        && Backtrace::force_capture().to_string().contains("redb::"))
            })
        };
        let is_damaged =
            process::running().is_some_and(|process| process.machine.drive.has_flipped_bits());
        if is_damaged && panic.payload_as_str() == Some("panic in a destructor during cleanup") {
            // That aborts the node, and here all other machines with it.
            timeline::count("runs that redb has cut short by aborting on a flipped bit");
            runner::finish();
        } else if !(is_damaged && is_in_redb()) {
            timeline::fail(panic);
        }
    }));
}

fn program<F: Future<Output = ()> + 'static>(
    site: &Rc<Site>,
    run: impl Fn(Rc<Site>) -> F + 'static,
) -> Program {
    let site = site.clone();
    Rc::new(move || run(site.clone()).boxed_local())
}

/// Runs a plan with its files in `folder`. The outcome is in the [`timeline`].
pub(crate) fn run(plan: Plan, folder: &Path) {
    install();
    if !plan.checks_all_signatures {
        crypto::install();
    }
    network::set_latency(plan.latency);
    let site = Rc::new(Site::create(Rc::new(plan), folder));
    let mut founder = Host::new(
        usize::MAX,
        "founder".into(),
        site.plan.tick,
        program(&site, programs::founder::run),
    );
    founder.start();
    while founder.process().is_some() && !timeline::has_failed() {
        founder.step();
        process::pass_time(site.plan.tick);
    }
    // The upgrade's delay of seven epochs then ends in the course of the run.
    let skipped = if site.plan.has_upgrade { site.plan.epoch.mul_f64(6.4) } else { Duration::ZERO };
    chain::with(|chain| chain.skip(skipped));

    let (mut world, start) = (World::new(site), process::now());
    let end_of_faults = start + world.plan.duration;
    let (mut next_fault, mut next_block, mut next_second) =
        (start + world.plan.fault_interval / 2, start, start);
    while !timeline::has_failed() && !model::with(|model| model.is_finished) {
        let now = process::now();
        while let Some(event) = world.events.first_entry().filter(|event| event.key().0 <= now) {
            event.remove()(&mut world);
        }
        if now >= next_block {
            chain::with(|chain| chain.mine());
            next_block += world.plan.block_time;
        }
        if now >= next_fault && now < end_of_faults {
            faults::inject(&mut world);
            next_fault =
                now + world.plan.fault_interval.mul_f64(-rand::random_range(0.001..1.0_f64).ln());
        }
        if now >= next_second {
            network::close_silent_connections();
            world.calm_down(end_of_faults);
            next_second += Duration::from_secs(1);
        }
        world.step();
    }
    timeline::add("simulated seconds", (process::now() - start).as_secs());
    world.hosts.iter_mut().for_each(Host::kill);
}

impl World {
    fn new(site: Rc<Site>) -> Self {
        let plan = site.plan.clone();
        let nodes = (0..plan.nodes.len()).map(|node| {
            (format!("node{node}"), program(&site, move |site| programs::node::run(site, node)))
        });
        let writers = (0..WRITERS).map(|writer| {
            let unfinished = Rc::default();
            (
                format!("writer{writer}"),
                program(&site, move |site| {
                    programs::writer::run(site, writer, Rc::clone(&unfinished))
                }),
            )
        });
        let others = [
            ("reader".into(), program(&site, programs::reader::run)),
            ("operator".into(), program(&site, programs::operator::run)),
            ("observer".into(), program(&site, invariants::observe)),
        ];
        let all = nodes.chain(writers).chain(others).enumerate();
        let mut hosts = Vec::from_iter(
            all.map(|(index, (name, program))| Host::new(index, name, plan.tick, program)),
        );
        hosts.iter_mut().for_each(Host::start);
        Self { plan, site, hosts, events: BTreeMap::new(), scheduled: 0, doomed: BTreeMap::new() }
    }

    pub(crate) fn after(&mut self, delay: Duration, event: impl FnOnce(&mut Self) + 'static) {
        self.scheduled += 1;
        self.events.insert((process::now() + delay, self.scheduled), Box::new(event));
    }

    pub(crate) fn restart_after(&mut self, machine: usize, delay: Duration) {
        model::with(|model| model.disturb(Subject::Machine(machine), delay));
        self.after(delay, move |world| world.hosts[machine].start());
    }

    /// Says what follows when a machine's process next ends.
    pub(crate) fn doom(&mut self, machine: usize, down: Duration, loses_power: bool) {
        self.doomed.insert(machine, (down, loses_power));
    }

    pub(crate) fn handle_exit(&mut self, machine: usize) {
        let (down, loses_power) = self.doomed.remove(&machine).unwrap_or((RESTART_DELAY, false));
        timeline::note(format_args!("{} is down for {down:.1?}", self.hosts[machine].machine.name));
        if loses_power {
            self.hosts[machine].machine.drive.lose_power();
        }
        self.restart_after(machine, down);
    }

    fn step(&mut self) {
        network::deliver();
        for machine in 0..self.hosts.len() {
            if self.hosts[machine].process().is_some() {
                self.hosts[machine].step();
                if self.hosts[machine].process().is_none() {
                    self.handle_exit(machine);
                }
            }
        }
        process::pass_time(self.plan.tick);
    }

    /// Once the last fault has ended, has the Byzantine nodes start afresh as honest ones.
    fn calm_down(&mut self, end_of_faults: Duration) {
        let now = process::now();
        // A node that keeps failing always has a restart to come, so this waits no longer than any fault lasts.
        let has_faults = !self.events.is_empty() && now < end_of_faults + 4 * self.plan.epoch;
        if now >= end_of_faults && !has_faults && !model::is_calm() {
            timeline::note("all faults have ended");
            model::with(|model| model.calm_since = Some(now));
            for node in 0..self.plan.nodes.len() {
                if matches!(self.plan.nodes[node].role, Role::Byzantine(_) | Role::Garbler) {
                    self.after(entropy::seconds(0.1, 5.0), move |world| faults::wipe(world, node));
                }
            }
        }
    }
}
