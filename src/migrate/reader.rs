//! Reads samples from a server by remote read.

use super::client::{self, FrameReader, MAX_MESSAGE_BYTES, ResponseError, WireSample};
use super::endpoint::{Endpoint, RequestError, content_type};
use super::windows::{ServerReader, Visitor};
use crate::model::{Matcher, TimeRange};

/// A remote-read client for a fixed list of selectors.
pub struct RemoteReader<'a> {
    endpoint: Endpoint,
    selectors: &'a [Vec<Matcher>],
    /// Whether a promtier source has reported that raw samples have expired in a requested range, and only rollups
    /// remain.
    has_expired_samples: bool,
}

/// Why a read ended early.
enum Interruption {
    Request(RequestError),
    Response(ResponseError),
    /// The visitor returned false.
    Visitor,
}

impl From<ResponseError> for Interruption {
    fn from(error: ResponseError) -> Self {
        Self::Response(error)
    }
}

impl<'a> RemoteReader<'a> {
    pub fn new(endpoint: Endpoint, selectors: &'a [Vec<Matcher>]) -> Self {
        Self { endpoint, selectors, has_expired_samples: false }
    }

    /// The error for an interruption, or `None` if the visitor caused it.
    fn to_error(&self, interruption: Interruption) -> Option<RequestError> {
        let uri = self.endpoint.uri();
        match interruption {
            Interruption::Request(error) => Some(error),
            Interruption::Response(error @ ResponseError::Garbled) => {
                Some(RequestError::Transient(format!("{uri}: {error}")))
            }
            Interruption::Response(error) => Some(RequestError::Permanent(format!("{uri}: {error}"))),
            Interruption::Visitor => None,
        }
    }

    fn walk(
        &mut self,
        range: TimeRange,
        mut visit: impl FnMut(&[u8], WireSample<'_>) -> bool,
    ) -> Result<(), Interruption> {
        let request = client::read_request(self.selectors, range).into();
        let mut response =
            self.endpoint.post("x-prometheus-remote-read-version", request).map_err(Interruption::Request)?;
        let headers = response.headers();
        self.has_expired_samples |= headers.get("x-promtier-estimate").is_some_and(|value| !value.is_empty());
        let content_type = content_type(&response);
        let is_streamed = content_type.starts_with("application/x-streamed-protobuf");
        if !is_streamed && !content_type.starts_with("application/x-protobuf") {
            let message = format!("{}: answers with {content_type:?}, which is no remote read", self.endpoint.uri());
            return Err(Interruption::Request(RequestError::Permanent(message)));
        }
        // A chunk may reach past the range.
        let visit = &mut |labels: &[u8], sample: WireSample<'_>| {
            if !range.contains(sample.time_ms()) || visit(labels, sample) { Ok(()) } else { Err(Interruption::Visitor) }
        };
        let mut frames = FrameReader::default();
        let mut whole = Vec::new();
        while let Some(piece) = self.endpoint.next_piece(&mut response).map_err(Interruption::Request)? {
            if is_streamed {
                frames.push(&piece);
                while let Some(message) = frames.next()? {
                    client::read_frame(message, visit)?;
                }
            } else if whole.len() + piece.len() <= MAX_MESSAGE_BYTES {
                whole.extend_from_slice(&piece);
            } else {
                return Err(ResponseError::TooLarge.into());
            }
        }
        if is_streamed { Ok(frames.finish()?) } else { client::read_samples(&whole, visit) }
    }
}

impl ServerReader for RemoteReader<'_> {
    fn read(&mut self, range: TimeRange, visit: &mut Visitor<'_>) -> Result<(), RequestError> {
        self.walk(range, visit).or_else(|interruption| self.to_error(interruption).map_or(Ok(()), Err))
    }

    fn has_samples(&mut self, range: TimeRange) -> Result<bool, RequestError> {
        match self.walk(range, |_, _| false) {
            Ok(()) => Ok(false),
            Err(Interruption::Response(ResponseError::TooLarge)) => Ok(true),
            Err(interruption) => self.to_error(interruption).map_or(Ok(true), Err),
        }
    }

    fn has_expired_samples(&self) -> bool {
        self.has_expired_samples
    }
}
