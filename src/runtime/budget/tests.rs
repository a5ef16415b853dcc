//! Tests of a query's limits, its cancellation and its trial.

use super::*;
use crate::runtime::memory::Part;

#[track_caller]
fn assert_fails<T: std::fmt::Debug>(outcome: Result<T, Error>, kind: ErrorKind, words: &str) {
    let error = outcome.unwrap_err();
    assert!(error.kind() == kind && error.to_string().contains(words), "{error:?}");
}

#[test]
fn spending_adds_up_and_each_error_names_its_limit() {
    let budget = Budget::new(QueryLimits { series: 3, samples: 10, ..QueryLimits::default() });
    let select = |count| budget.select(|left| Ok((count <= left).then(|| vec![(); count])));
    assert!(select(2).is_ok() && select(1).is_ok() && budget.spend_samples(10).is_ok());
    assert_fails(select(1), ErrorKind::Limit, "--max-query-series");
    assert_fails(budget.spend_samples(1), ErrorKind::Limit, "--max-query-samples");
    budget.shorten(Duration::ZERO);
    assert_fails(budget.check(), ErrorKind::Timeout, "its timeout");
    budget.cancel(Cancellation::ClientLeft);
    assert_fails(budget.check(), ErrorKind::Cancelled, "has left");
}

#[test]
fn metered_work_of_a_cancelled_query_fails() {
    let budget = Budget::default();
    assert!(budget.metered(|meter| meter.poll()).unwrap());
    budget.cancel(Cancellation::ClientLeft);
    assert_fails(budget.metered(|meter| meter.poll()), ErrorKind::Cancelled, "has left");
}

#[test]
fn a_trial_fails_at_each_of_its_limits_and_waits_only_for_its_first_memory_unless_it_is_lifted() {
    let ample = TrialLimits { cpu_time: Duration::MAX, time: Duration::MAX, memory_bytes: 8 << 20 };
    let pool = MemoryPool::unmetered(100 << 20);
    let on_trial = |limits| {
        let trial = Arc::new(Trial::new(limits));
        (Budget::in_pool(QueryLimits::default(), &pool, Duration::MAX).on_trial(Some(trial.clone())), trial)
    };
    for (cpu_time, time) in [(MEASURE_INTERVAL, Duration::MAX), (Duration::MAX, MEASURE_INTERVAL)] {
        let (budget, _) = on_trial(TrialLimits { cpu_time, time, ..ample });
        while budget.check().is_ok() {}
        assert!(budget.has_failed_trial() && budget.check().is_err());
    }
    let (budget, trial) = on_trial(ample);
    assert!(budget.reserve(8 << 20).is_ok() && budget.is_on_trial());
    trial.lift();
    assert!(budget.reserve(62 << 20).is_ok() && !budget.fail_trial());
    for bytes in [7 << 20, 200 << 20] {
        let (budget, trial) = on_trial(ample);
        assert_fails(budget.reserve(bytes), ErrorKind::Cancelled, "permit");
        trial.lift();
        assert!(budget.has_failed_trial() && !budget.start_over());
    }
    let mut heads = pool.lease(Part::Heads);
    heads.set(20 << 20);
    let (light, _) = on_trial(ample);
    std::thread::scope(|scope| {
        let reserved = scope.spawn(|| light.reserve(1000));
        std::thread::sleep(10 * MEASURE_INTERVAL);
        drop(heads);
        assert!(reserved.join().unwrap().is_ok() && light.is_on_trial());
    });
}

#[test]
fn a_request_cannot_lengthen_the_timeout() {
    let budget = Budget::new(QueryLimits { timeout: Duration::ZERO, ..QueryLimits::default() });
    budget.shorten(Duration::MAX);
    assert_fails(budget.spend_samples(0), ErrorKind::Timeout, "--query-timeout");
}
