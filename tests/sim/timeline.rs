//! What has happened in a run: a timeline for people, a hash for comparing runs, and counts of what was covered.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    fmt::{self, Display, Write as _},
};

use tracing::{
    Event, Level, Metadata, Subscriber,
    field::Field,
    level_filters::LevelFilter,
    span::{Attributes, Id, Record},
};

use crate::process;

#[derive(Default)]
pub(crate) struct Timeline {
    pub(crate) lines: Vec<String>,
    /// It has taken in every packet and every exchange with a chain's server, with its time.
    pub(crate) trace: blake3::Hasher,
    pub(crate) counts: BTreeMap<String, u64>,
    /// The first invariant that was broken.
    pub(crate) failure: Option<String>,
}

thread_local! {
    static TIMELINE: RefCell<Timeline> = RefCell::default();
}

pub(crate) fn take() -> Timeline {
    TIMELINE.take()
}

/// Adds a line, with the time and the machine that is running.
pub(crate) fn note(text: impl Display) {
    let (time, running) = (process::now().as_secs_f64(), process::running());
    let name = running.as_ref().map_or("world", |process| &process.machine.name);
    let line = format!("{time:9.3} {name:<9} {text}");
    TIMELINE.with_borrow_mut(|timeline| timeline.lines.push(line));
}

pub(crate) fn trace(bytes: &[u8]) {
    let time = process::now().as_millis().to_be_bytes();
    TIMELINE.with_borrow_mut(|timeline| {
        timeline.trace.update(&time).update(bytes);
    });
}

/// Counts an event, so that a run of many seeds can show that it happens.
pub(crate) fn count(event: impl Display) {
    add(event, 1);
}

/// Over many seeds the amounts are summed, unless the name begins with "most".
pub(crate) fn add(event: impl Display, amount: u64) {
    TIMELINE.with_borrow_mut(|timeline| {
        *timeline.counts.entry(event.to_string()).or_default() += amount
    });
}

/// Reports a broken invariant, which ends the run.
pub(crate) fn fail(problem: impl Display) {
    note(format_args!("FAILURE: {problem}"));
    TIMELINE.with_borrow_mut(|timeline| {
        timeline.failure.get_or_insert_with(|| problem.to_string());
    });
}

pub(crate) fn has_failed() -> bool {
    TIMELINE.with_borrow(|timeline| timeline.failure.is_some())
}

/// Puts Floe's log lines down to this level into the timeline.
pub(crate) struct Logs(pub(crate) Level);

impl Subscriber for Logs {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && metadata.target().starts_with("floe") && *metadata.level() <= self.0
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.0.into())
    }

    fn event(&self, event: &Event<'_>) {
        // The tasks of a process that has crashed run on until the tick ends, but nothing that they do counts.
        if process::running().is_some_and(|process| process.is_dead()) {
            return;
        }
        let mut text = format!("  {}", event.metadata().level());
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            let _ = match field.name() {
                "message" => write!(text, " {value:?}"),
                name => write!(text, " {name}={value:?}"),
            };
        });
        note(text);
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}
