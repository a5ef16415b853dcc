//! Reloading: SIGHUP and `POST /-/reload` put changed settings in force without a restart.
//!
//! A reload applies all of the new settings or none. Most take effect at once. Those that a store is opened with, such as
//! its retention, take effect when the store has been closed and opened again, which starts their grace period just as a
//! restart would.

use std::sync::Arc;
use std::time::Duration;

use metrics::gauge;
use tokio::signal::unix::Signal;
use tokio::task::spawn_blocking;

use super::admission::admin::Claim;
use super::app::App;
use super::http::error::HttpError;
use super::memory;
use crate::io::{Clock, SystemClock};
use crate::tenant::{Selection, TenantsSettings};

/// Reads the settings again, has them checked, and applies those of the log. An error is a message for the operator.
pub type SettingsSource = Box<dyn FnMut(&SettingsCheck<'_>) -> Result<Reloaded, String> + Send>;
/// Fails for settings that the running server cannot take.
pub type SettingsCheck<'a> = dyn Fn(&TenantsSettings) -> Result<(), String> + 'a;

/// The settings that can change while the server runs.
pub struct Reloaded {
    pub tenants: TenantsSettings,
    pub slow_query_age: Option<Duration>,
    /// The settings that have changed and need a restart. They keep their former values.
    pub needs_restart: Vec<&'static str>,
}

/// Runs one reload at a time.
pub struct Reloader(Arc<tokio::sync::Mutex<SettingsSource>>);

/// What a reload has left to do.
struct Remainder {
    needs_restart: Vec<&'static str>,
    has_outdated_stores: bool,
}

impl Reloader {
    pub fn new(source: SettingsSource) -> Self {
        publish_success(&[]);
        Self(Arc::new(tokio::sync::Mutex::new(source)))
    }
}

fn publish_success(needs_restart: &[&str]) {
    gauge!("promtier_config_last_reload_successful").set(1);
    gauge!("promtier_config_last_reload_success_timestamp_seconds").set(SystemClock.now_ms() as f64 / 1000.0);
    gauge!("promtier_config_restart_required").set(u8::from(!needs_restart.is_empty()));
}

/// Reloads at each SIGHUP, for as long as the runtime lives.
pub async fn on_hangups(app: Arc<App>, mut hangups: Signal) {
    while hangups.recv().await.is_some() {
        tracing::info!("SIGHUP: reloading the settings");
        // The outcome is logged.
        _ = reload(&app).await;
    }
}

/// Reloads the settings and the access files. Returns a report, once the stores have their new settings or
/// `--queue-timeout` has passed.
pub async fn reload(app: &Arc<App>) -> Result<String, HttpError> {
    let mut source = app.reloader.0.clone().lock_owned().await;
    let own = app.clone();
    // A task of its own, so that a client that leaves does not leave the reload half done.
    let applied = tokio::spawn(async move {
        let blocking = own.clone();
        let work = move || (blocking.access.reload(), apply(&blocking, &mut source));
        let (access, settings) = spawn_blocking(work).await.map_err(|_| HttpError::bug())?;
        let remainder = settings?;
        let reopening = remainder.has_outdated_stores.then(|| tokio::spawn(reopen_stores(own)));
        access.map_err(|error| HttpError::invalid(format!("{error}; the other settings are in force")))?;
        Ok::<_, HttpError>((remainder.needs_restart, reopening))
    });
    let (needs_restart, reopening) = applied.await.map_err(|_| HttpError::bug())??;
    let mut report = "the settings are reloaded\n".to_owned();
    if let Some(reopening) = reopening {
        match tokio::time::timeout(app.config.limits.queue_timeout, reopening).await {
            Ok(outcome) => outcome.map_err(|_| HttpError::bug())??,
            Err(_) => {
                report += "some stores are still to be opened again with theirs; the log will say when that is done\n"
            }
        }
    }
    report.extend(needs_restart.iter().map(|name| restart_note(name) + "\n"));
    Ok(report)
}

fn restart_note(name: &str) -> String {
    format!("{name} has changed, which needs a restart; it keeps its former value until then")
}

fn apply(app: &App, source: &mut SettingsSource) -> Result<Remainder, HttpError> {
    let registry = app.tenants()?;
    let check = |new: &TenantsSettings| {
        if new.all().any(|own| own.intake.write_bytes > app.largest_write_bytes) {
            return Err(format!("a max-write-size of over {} bytes needs a restart", app.largest_write_bytes));
        }
        registry.check_settings(new)
    };
    let Reloaded { mut tenants, slow_query_age, needs_restart } = source(&check).map_err(|error| {
        gauge!("promtier_config_last_reload_successful").set(0);
        tracing::error!("cannot reload, so all settings stay as they were: {error}");
        HttpError::invalid(format!("{error}; all settings stay as they were"))
    })?;
    memory::fit_to_limit(&mut tenants, &app.memory);
    app.queries()?.set_slow_age(slow_query_age);
    let has_outdated_stores = registry.reconfigure(tenants);
    publish_success(&needs_restart);
    needs_restart.iter().for_each(|name| tracing::warn!("{}", restart_note(name)));
    tracing::info!("reloaded the settings");
    Ok(Remainder { needs_restart, has_outdated_stores })
}

/// Claims all stores, since a flush or a snapshot would keep its store from closing while writes wait.
async fn reopen_stores(app: Arc<App>) -> Result<(), HttpError> {
    let claim = app.admin.claim(Claim::Stores(Selection::All)).await;
    let tenants = app.tenants()?.clone();
    let work = move || {
        let _claim = claim;
        tenants.reopen_outdated()
    };
    let outcome = spawn_blocking(work).await.map_err(|_| HttpError::bug())?;
    match &outcome {
        Ok(()) => tracing::info!("all stores have their new settings"),
        Err(error) => {
            gauge!("promtier_config_last_reload_successful").set(0);
            tracing::error!("a store cannot be opened with its new settings: {error}");
        }
    }
    Ok(outcome?)
}
