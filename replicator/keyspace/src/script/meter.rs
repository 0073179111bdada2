//! A script's limits.

use crate::budget::Budget;
use mlua::{HookTriggers, Lua, VmState};
use rustix::time::{ClockId, clock_gettime};
use std::{
    cell::Cell,
    rc::Rc,
    time::{Duration, Instant},
};

const MEMORY_BYTES: usize = 64 << 20;
const TOO_MUCH_MEMORY: &str = "ERR the script allocated more than 64 MiB: nothing was changed";
const INSTRUCTIONS_PER_CHECK: u32 = 32;
const UNITS_PER_INSTRUCTION: usize = 2;
/// An unoptimized build needs longer for what the budget allows.
const CPU_TIME: Duration = Duration::from_millis(if cfg!(debug_assertions) { 2000 } else { 100 });
const TOO_MUCH_TIME: &str = "ERR the script took too much processor time: nothing was changed";

/// The backstop for what cannot be counted: one instruction can join or compare megabytes.
///
/// It is the crate's only clock. When it runs out the batch is halted, so both sites back out whichever noticed.
#[derive(Clone, Copy)]
pub(crate) struct Stopwatch {
    started: Instant,
    cpu_time: Duration,
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

impl Stopwatch {
    pub fn start() -> Self {
        Self { started: Instant::now(), cpu_time: cpu_time() }
    }

    /// Only the first test is free of a system call.
    fn has_run_out(&self) -> bool {
        self.started.elapsed() > CPU_TIME && cpu_time() > self.cpu_time + CPU_TIME
    }
}

#[derive(Clone)]
pub(super) struct Meter {
    budget: Rc<Budget>,
    stopwatch: Stopwatch,
    timed_out: Rc<Cell<bool>>,
}

impl Meter {
    pub fn new(budget: Rc<Budget>, stopwatch: Stopwatch) -> Self {
        Self { budget, stopwatch, timed_out: Rc::default() }
    }

    /// Begins to count instructions and memory.
    pub fn watch(&self, lua: &Lua) -> mlua::Result<()> {
        let (meter, triggers) = (self.clone(), HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_CHECK));
        lua.set_memory_limit(MEMORY_BYTES)?;
        lua.set_global_hook(triggers, move |_, _| {
            if meter.stopwatch.has_run_out() {
                meter.timed_out.set(true);
                meter.budget.exhaust(TOO_MUCH_TIME);
            }
            meter.spend(INSTRUCTIONS_PER_CHECK as usize * UNITS_PER_INSTRUCTION).map(|()| VmState::Continue)
        })
    }

    /// Once this has failed it always does, so catching its error gains a script nothing.
    pub fn spend(&self, units: usize) -> mlua::Result<()> {
        self.budget.spend(units).map_err(|_| mlua::Error::runtime("the script has hit a limit"))
    }

    /// Takes note of an error's message. Lua lets a script catch a lack of memory, but it is a limit like the others.
    pub fn notice(&self, message: &str) {
        if message == "not enough memory" {
            self.budget.exhaust(TOO_MUCH_MEMORY);
        }
    }

    pub fn timed_out(&self) -> bool {
        self.timed_out.get()
    }
}
