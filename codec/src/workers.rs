//! Running the tasks of one pass over a blob on as many threads as its memory allows.

use std::{
    panic,
    sync::{Mutex, PoisonError},
    thread,
};

use rayon::prelude::*;

use crate::SpillError;

/// The memory of all workers of a pass together. Two run in any case.
const MEMORY: usize = 64 << 20;

/// Where the workers run.
#[derive(Clone, Copy)]
pub(crate) enum Threads {
    /// In rayon's pool.
    Pool,
    /// On new threads. This is for a caller that holds a lock, for which the pool's threads may be waiting.
    New,
}

/// Runs all tasks, and returns their results in order. Each worker has a state of `state_bytes` bytes,
/// which it keeps from one task to the next.
pub(crate) fn run<Task, State, Output: Send>(
    threads: Threads,
    tasks: impl ExactSizeIterator<Item = Task> + Send,
    (new_state, state_bytes): (impl Fn() -> State + Sync, usize),
    run_task: impl Fn(&mut State, Task) -> Result<Output, SpillError> + Sync,
) -> Result<Vec<Output>, SpillError> {
    let count = (MEMORY / state_bytes).max(2).min(rayon::current_num_threads()).min(tasks.len());
    let tasks = Mutex::new(tasks.enumerate());
    let next = || tasks.lock().unwrap_or_else(PoisonError::into_inner).next();
    let work = || {
        let (mut state, mut outputs) = (new_state(), Vec::new());
        while let Some((index, task)) = next() {
            // A failure takes the remaining tasks away from the other workers.
            let output = run_task(&mut state, task).inspect_err(|_| while next().is_some() {})?;
            outputs.push((index, output));
        }
        Ok(outputs)
    };
    let outputs: Result<Vec<Vec<(usize, Output)>>, SpillError> = match threads {
        Threads::Pool => (0..count).into_par_iter().map(|_| work()).collect(),
        Threads::New => thread::scope(|scope| {
            // If the system refuses a thread, the others do its share.
            let spawn = |_| thread::Builder::new().spawn_scoped(scope, work).ok();
            let others = Vec::from_iter((1..count).filter_map(spawn));
            let joined = others
                .into_iter()
                .map(|other| other.join().unwrap_or_else(|cause| panic::resume_unwind(cause)));
            std::iter::once(work()).chain(joined).collect()
        }),
    };
    let mut outputs = Vec::from_iter(outputs?.into_iter().flatten());
    outputs.sort_by_key(|(index, _)| *index);
    Ok(outputs.into_iter().map(|(_, output)| output).collect())
}
