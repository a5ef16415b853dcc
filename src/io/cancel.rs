//! Cancellation of long-running work.

/// Tells long-running work whether to stop. The work checks the token between small steps, and a check may sleep to
/// throttle the work.
#[derive(Clone, Copy)]
pub struct CancelToken<'a>(&'a dyn Fn() -> bool);

impl<'a> CancelToken<'a> {
    pub const NEVER: Self = Self(&|| false);

    pub fn new(is_cancelled: &'a dyn Fn() -> bool) -> Self {
        Self(is_cancelled)
    }

    pub fn is_cancelled(self) -> bool {
        self.0()
    }
}
