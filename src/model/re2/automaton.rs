//! Decides whether a text matches a pattern, in a way that a [`Meter`] can interrupt.
//!
//! A search of the `regex` crate cannot be interrupted, and one long value under one huge pattern takes many seconds.
//! So this module steps through that crate's lazy DFA itself. Having no groups to report, it also compiles only one NFA
//! where a `Regex` has two.

use std::panic::{RefUnwindSafe, UnwindSafe};

use regex_automata::hybrid::dfa::{self, DFA};
use regex_automata::nfa::thompson::backtrack::{self, BoundedBacktracker};
use regex_automata::nfa::thompson::{self, NFA, WhichCaptures};
use regex_automata::util::pool::Pool;
use regex_automata::util::start;
use regex_automata::{Anchored, Input};

use super::{LIGHT_COMPILED_BYTES, MAX_COMPILED_BYTES, Node, error_message, factor, too_large};
use crate::model::Meter;

/// The DFA states that one thread keeps: enough for thousands of alternatives.
const DFA_CACHE_BYTES: usize = 4 << 20;
/// A DFA that has filled its cache this often has too many states to be of use, as for `.*a.{20}`.
const MAX_CACHE_CLEARS: usize = 2;
/// Under the largest NFA, this many bytes take about a tenth of a second.
const BYTES_PER_CHARGE: usize = 32;
/// The memory that compiling and searching take for each byte of an NFA.
const COMPILER_BYTES_PER_BYTE: usize = 3;

type MakeCaches = Box<dyn Fn() -> SearchCaches + Send + Sync + UnwindSafe + RefUnwindSafe>;

/// A compiled pattern that must match a whole text.
pub struct Automaton {
    dfa: DFA,
    /// Takes over from a DFA with too many states. It rejects a text that would take over some milliseconds.
    backtracker: BoundedBacktracker,
    caches: Pool<SearchCaches, MakeCaches>,
}

/// What one thread needs for a search.
struct SearchCaches {
    dfa: dfa::Cache,
    backtracker: backtrack::Cache,
}

impl Automaton {
    /// Compiles the `tree` of `pattern`. The error is a message that names the pattern and what is wrong with it.
    pub fn new(pattern: &str, tree: &Node, meter: &Meter<'_>) -> Result<Self, String> {
        let hir = factor::translate(tree, meter).map_err(|cause| error_message(pattern, &cause))?;
        let config = NFA::config().utf8(false).which_captures(WhichCaptures::Implicit);
        let failed = |error: thompson::BuildError| match error.size_limit() {
            Some(_) => too_large(pattern),
            None => error_message(pattern, &error.to_string()),
        };
        // The size is known only afterwards, so the limit rises in steps, and the memory for each step is reserved first.
        let mut limit_bytes = LIGHT_COMPILED_BYTES;
        let nfa = loop {
            let config = config.clone().nfa_size_limit(Some(limit_bytes));
            match NFA::compiler().configure(config).build_from_hir(&hir) {
                Err(error) if error.size_limit().is_some() && limit_bytes < MAX_COMPILED_BYTES => {}
                outcome => break outcome.map_err(failed)?,
            }
            limit_bytes = MAX_COMPILED_BYTES.min(4 * limit_bytes);
            if !meter.reserve(COMPILER_BYTES_PER_BYTE * limit_bytes) {
                return Err(error_message(pattern, super::INTERRUPTED));
            }
        };
        if !meter.reserve(COMPILER_BYTES_PER_BYTE * nfa.memory_usage().min(LIGHT_COMPILED_BYTES)) {
            return Err(error_message(pattern, super::INTERRUPTED));
        }
        let backtracker = BoundedBacktracker::new_from_nfa(nfa.clone()).map_err(failed)?;
        let config = DFA::config().cache_capacity(DFA_CACHE_BYTES).skip_cache_capacity_check(true);
        let dfa = DFA::builder().configure(config).build_from_nfa(nfa);
        let dfa = dfa.map_err(|error| error_message(pattern, &error.to_string()))?;
        let pool_dfa = dfa.clone();
        let pool_backtracker = backtracker.clone();
        let make: MakeCaches = Box::new(move || SearchCaches {
            dfa: pool_dfa.create_cache(),
            backtracker: pool_backtracker.create_cache(),
        });
        Ok(Self { dfa, backtracker, caches: Pool::new(make) })
    }

    /// A bound on the compiled size, in MiB.
    pub fn weight(&self) -> usize {
        let is_light = self.dfa.get_nfa().memory_usage() <= LIGHT_COMPILED_BYTES;
        (if is_light { LIGHT_COMPILED_BYTES } else { MAX_COMPILED_BYTES }) >> 20
    }

    fn state_count(&self) -> usize {
        self.dfa.get_nfa().states().len()
    }

    /// Whether the pattern matches the whole text. False also if the meter stops.
    pub fn matches(&self, text: &str, meter: &Meter<'_>) -> bool {
        let mut caches = self.caches.get();
        if caches.dfa.clear_count() >= MAX_CACHE_CLEARS && meter.spend(text.len().saturating_mul(self.state_count())) {
            let input = Input::new(text).anchored(Anchored::Yes);
            if let Ok(is_match) = self.backtracker.try_is_match(&mut caches.backtracker, input) {
                return is_match;
            }
        }
        self.run_dfa(&mut caches.dfa, text.as_bytes(), meter)
    }

    fn run_dfa(&self, cache: &mut dfa::Cache, text: &[u8], meter: &Meter<'_>) -> bool {
        const INFALLIBLE: &str = "the DFA has no quit bytes and no limit on clearing its cache";
        let mut state = self.dfa.start_state(cache, &start::Config::new().anchored(Anchored::Yes)).expect(INFALLIBLE);
        for piece in text.chunks(BYTES_PER_CHARGE) {
            // A transition that is not cached may visit every state of the NFA.
            if !meter.spend(piece.len() * self.state_count()) {
                return false;
            }
            for &byte in piece {
                state = self.dfa.next_state(cache, state, byte).expect(INFALLIBLE);
                if state.is_match() || state.is_dead() {
                    return state.is_match();
                }
            }
        }
        self.dfa.next_eoi_state(cache, state).expect(INFALLIBLE).is_match()
    }
}
