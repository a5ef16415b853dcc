//! A semaphore that serves its newest waiter first.
//!
//! So the wait of a request that has just come does not depend on how many came before it.

use std::sync::Arc;

use tokio::sync::oneshot;

use crate::sync::Mutex;

/// A fixed number of places.
pub struct Places(Arc<Mutex<State>>);

struct State {
    free: usize,
    /// The newest last. A waiter that has given up stays for a while.
    waiters: Vec<oneshot::Sender<Place>>,
}

/// One place, which goes to the newest waiter when it is dropped.
pub struct Place(Option<Arc<Mutex<State>>>);

impl Places {
    pub fn new(count: usize) -> Self {
        Self(Arc::new(Mutex::new(State { free: count, waiters: Vec::new() })))
    }

    pub async fn enter(&self) -> Place {
        let receiver = {
            let mut state = self.0.lock();
            if state.free > 0 {
                state.free -= 1;
                return Place(Some(self.0.clone()));
            }
            if state.waiters.len() == state.waiters.capacity() {
                state.waiters.retain(|waiter| !waiter.is_closed());
            }
            let (sender, receiver) = oneshot::channel();
            state.waiters.push(sender);
            receiver
        };
        receiver.await.expect("a waiter's sender is kept until it sends")
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        while let Some(places) = self.0.take() {
            let mut state = places.lock();
            let Some(waiter) = state.waiters.pop() else { return state.free += 1 };
            drop(state);
            if let Err(mut unwanted) = waiter.send(Self(Some(places))) {
                self.0 = unwanted.0.take();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_place_goes_to_the_newest_waiter_that_is_left_and_is_never_lost() {
        let places = Places::new(1);
        let place = places.enter().now_or_never().unwrap();
        let mut waiters = [(); 4].map(|()| Box::pin(places.enter()));
        assert!(waiters.iter_mut().all(|waiter| waiter.now_or_never().is_none()));
        let [mut oldest, mut older, served_but_gone, gone] = waiters;
        drop((gone, place, served_but_gone));
        assert!((&mut oldest).now_or_never().is_none());
        drop((&mut older).now_or_never().unwrap());
        let place = oldest.now_or_never().unwrap();
        (0..1000).for_each(|_| assert!(places.enter().now_or_never().is_none()));
        assert!(places.0.lock().waiters.len() <= 4);
        drop(place);
        assert!(places.enter().now_or_never().is_some());
    }
}
