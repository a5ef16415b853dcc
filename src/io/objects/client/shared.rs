//! The object-store clients of a process, and the one thread that runs their requests.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use tokio::runtime::{Handle, Runtime};

use super::{Client, Credentials, REQUESTS_AT_ONCE};
use crate::sync::Mutex;

/// Hands out clients. Stores that name the same location share a client, and so its connections.
#[derive(Default)]
pub struct ObjectClients(Mutex<State>);

#[derive(Default)]
struct State {
    /// Started with the first client.
    runtime: Option<Arc<ClientRuntime>>,
    /// The live clients, by URL, endpoint and source of credentials.
    clients: HashMap<(String, Option<String>, Credentials), Weak<Client>>,
}

impl ObjectClients {
    /// Makes no request. An error is a message for the operator.
    pub fn get(&self, url: &str, endpoint: Option<&str>, credentials: Credentials) -> Result<Arc<Client>, String> {
        let state = &mut *self.0.lock();
        state.clients.retain(|_, client| client.strong_count() > 0);
        let key = (url.to_owned(), endpoint.map(String::from), credentials);
        if let Some(client) = state.clients.get(&key).and_then(Weak::upgrade) {
            return Ok(client);
        }
        let runtime = match &state.runtime {
            Some(runtime) => runtime,
            None => state.runtime.insert(ClientRuntime::start()?),
        };
        let client = Arc::new(Client::new(url, endpoint, credentials, runtime.clone())?);
        state.clients.insert(key, Arc::downgrade(&client));
        Ok(client)
    }
}

/// The async runtime on which requests run.
pub struct ClientRuntime {
    pub handle: Handle,
    /// `None` only during `drop`.
    runtime: Option<Runtime>,
}

impl ClientRuntime {
    pub fn start() -> Result<Arc<Self>, String> {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .max_blocking_threads(REQUESTS_AT_ONCE)
            .thread_name("cold-client")
            .enable_all()
            .build()
            .map_err(|error| format!("cannot start a thread: {error}"))?;
        Ok(Arc::new(Self { handle: runtime.handle().clone(), runtime: Some(runtime) }))
    }
}

impl Drop for ClientRuntime {
    fn drop(&mut self) {
        // A plain drop would wait for a hung file system, and panics inside another runtime.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
