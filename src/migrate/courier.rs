//! A courier: a thread that compresses and posts write requests one at a time, so that reading goes on meanwhile.

use std::sync::mpsc::{self, Receiver, Sender};

use bytes::Bytes;

use super::client::compress;
use super::endpoint::{Endpoint, RequestError, content_type};
use super::retry::Retrier;

const STOPPED: &str = "a thread that sends requests has stopped";

/// What the receiver did with a request.
pub enum Receipt {
    Stored,
    /// It rejected the request or a part of it, for this reason.
    Rejected(String),
    /// A promtier that elects among replicas discarded samples as a standby's.
    Standby,
}

/// Posts one compressed request.
pub fn post(endpoint: &Endpoint, body: Bytes) -> Result<Receipt, RequestError> {
    match endpoint.post("x-prometheus-remote-write-version", body) {
        // A login page or a web interface answers 200 to anything.
        Ok(response) if content_type(&response).starts_with("text/html") => {
            let message = format!("{}: answers with a web page, which is no remote write", endpoint.uri());
            Err(RequestError::Permanent(message))
        }
        Ok(response) if response.headers().contains_key("x-promtier-standby-samples") => Ok(Receipt::Standby),
        Ok(_) => Ok(Receipt::Stored),
        Err(RequestError::Rejected(reason)) => Ok(Receipt::Rejected(reason)),
        Err(error) => Err(error),
    }
}

/// The handle of one sending thread, which has at most one request. The thread ends after its handle.
pub struct Courier {
    messages: Sender<Vec<u8>>,
    receipts: Receiver<Result<Receipt, String>>,
    is_busy: bool,
}

impl Courier {
    pub fn start(endpoint: Endpoint, retrier: Retrier) -> Result<Self, String> {
        let (messages, inbox) = mpsc::channel::<Vec<u8>>();
        let (outbox, receipts) = mpsc::channel();
        let work = move || {
            for message in inbox {
                let body = Bytes::from(compress(&message));
                // If the handle is gone, the loop ends by itself.
                _ = outbox.send(retrier.run(|| post(&endpoint, body.clone())));
            }
        };
        let thread = std::thread::Builder::new().name("import-courier".into()).spawn(work);
        thread.map_err(|error| format!("cannot start a thread: {error}"))?;
        Ok(Self { messages, receipts, is_busy: false })
    }

    /// Hands over an uncompressed request. The last one must have been waited for.
    pub fn begin(&mut self, message: Vec<u8>) -> Result<(), String> {
        assert!(!self.is_busy, "a courier has one request at a time");
        self.is_busy = true;
        self.messages.send(message).map_err(|_| STOPPED.into())
    }

    /// Waits for the request that is under way, if there is one.
    pub fn wait(&mut self) -> Result<Option<Receipt>, String> {
        std::mem::take(&mut self.is_busy).then(|| self.receipts.recv().map_err(|_| STOPPED)?).transpose()
    }
}
