//! Lets a query's timeout interrupt the compiling and matching of patterns, and lets its memory limit refuse what
//! they and searches of the index allocate.
//!
//! Reading the clock costs as much as a typical match. So the meter counts steps, and runs its owner's cancellation
//! check only after a batch of them.

use std::cell::Cell;

/// A step is about one byte compared or one state of an automaton visited. This many take under a millisecond.
const STEPS_PER_POLL: usize = 1 << 16;

/// Counts the work of one thread on patterns.
///
/// A meter that has stopped stays stopped, and every match under it fails at once. The result of such work is
/// incomplete, so the meter's owner must check [`Meter::has_stopped`] and discard the result.
pub struct Meter<'a> {
    should_stop: &'a dyn Fn() -> bool,
    reserve: &'a dyn Fn(usize) -> bool,
    /// Zero once the meter has stopped.
    steps_until_poll: Cell<usize>,
}

impl<'a> Meter<'a> {
    pub fn new(should_stop: &'a dyn Fn() -> bool) -> Self {
        Self { should_stop, reserve: &|_| true, steps_until_poll: STEPS_PER_POLL.into() }
    }

    /// Has `reserve` decide on the memory that the work announces.
    pub fn with_memory(self, reserve: &'a dyn Fn(usize) -> bool) -> Self {
        Self { reserve, ..self }
    }

    /// Announces memory that the work's result is about to take, and returns whether the work may continue.
    pub fn reserve(&self, bytes: usize) -> bool {
        let may_continue = !self.has_stopped() && (self.reserve)(bytes);
        if !may_continue {
            self.steps_until_poll.set(0);
        }
        may_continue
    }

    /// A meter that never stops.
    pub fn unlimited() -> Self {
        Self::new(&|| false)
    }

    /// Counts steps that are about to be taken, and returns whether the work may continue.
    #[inline]
    pub fn spend(&self, steps: usize) -> bool {
        let left = self.steps_until_poll.get();
        if steps < left {
            self.steps_until_poll.set(left - steps);
            return true;
        }
        self.poll()
    }

    /// Runs the cancellation check, and returns whether the work may continue. For use before a step that is slow by
    /// itself.
    pub fn poll(&self) -> bool {
        let may_continue = !self.has_stopped() && !(self.should_stop)();
        self.steps_until_poll.set(if may_continue { STEPS_PER_POLL } else { 0 });
        may_continue
    }

    pub fn has_stopped(&self) -> bool {
        self.steps_until_poll.get() == 0
    }
}
