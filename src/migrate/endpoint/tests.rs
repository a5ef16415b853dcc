//! Requests to servers that answer as each test says.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use super::*;

/// Reads a request without a body, and sends `response`.
fn respond(stream: &mut TcpStream, response: &str) {
    BufReader::new(&*stream).lines().find(|line| line.as_ref().unwrap().is_empty()).unwrap().unwrap();
    stream.write_all(response.as_bytes()).unwrap();
}

fn listen(scheme: &str, files: &CredentialFiles) -> (TcpListener, Endpoint) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("{scheme}://{}", listener.local_addr().unwrap());
    let timeouts = Timeouts { silence: Duration::from_secs(30), ..Timeouts::DEFAULT };
    (listener, Endpoint::with_timeouts(&url, "write", files, timeouts).unwrap())
}

#[test]
fn a_connection_is_reused_and_is_replaced_without_an_error_once_the_server_closes_it() {
    let (listener, endpoint) = listen("http", &CredentialFiles::default());
    for _ in 0..3 {
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let (mut stream, _) = listener.accept().unwrap();
                (0..3).for_each(|_| respond(&mut stream, "HTTP/1.1 204 No Content\r\n\r\n"));
            });
            (0..3).for_each(|_| _ = endpoint.post("x", Bytes::new()).unwrap());
        });
    }
}

#[test]
fn a_redirect_is_reported_and_not_followed() {
    let (listener, endpoint) = listen("http", &CredentialFiles::default());
    let redirect = "HTTP/1.1 307 Temporary Redirect\r\nlocation: /other\r\ncontent-length: 0\r\n\r\n";
    std::thread::spawn(move || respond(&mut listener.accept().unwrap().0, redirect));
    let expected = format!("{}: 307 Temporary Redirect: go to /other", endpoint.uri());
    let outcome = endpoint.post("x", Bytes::new());
    assert!(matches!(&outcome, Err(RequestError::Permanent(text)) if *text == expected), "{outcome:?}");
}

#[test]
fn a_conflict_is_a_rejection_and_a_busy_server_may_name_its_pause() {
    let in_an_hour = httpdate::fmt_http_date(SystemTime::now() + Duration::from_mins(61));
    for (status, retry_after, expected) in [
        (409, "", "rejected"),
        (429, "120", "2 min"),
        (503, &in_an_hour, "60 min"),
        (503, "Sun, 06 Nov 1994 08:49:37 GMT", "transient"),
        (503, "-1", "transient"),
        (403, "1", "permanent"),
    ] {
        let (listener, endpoint) = listen("http", &CredentialFiles::default());
        let response = format!("HTTP/1.1 {status} X\r\nretry-after: {retry_after}\r\ncontent-length: 0\r\n\r\n");
        std::thread::spawn(move || respond(&mut listener.accept().unwrap().0, &response));
        let found = match endpoint.post("x", Bytes::new()).unwrap_err() {
            RequestError::Deferred(_, pause) => format!("{} min", pause.as_secs() / 60),
            RequestError::Transient(_) => "transient".into(),
            RequestError::Rejected(_) => "rejected".into(),
            RequestError::Permanent(_) => "permanent".into(),
        };
        assert_eq!(found, expected, "{status} {retry_after}");
    }
}

#[test]
fn a_tls_error_is_permanent_and_a_broken_connection_is_transient() {
    let ca = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&ca, rcgen::generate_simple_self_signed([]).unwrap().cert.pem()).unwrap();
    let (listener, endpoint) =
        listen("https", &CredentialFiles { ca: Some(ca.path().into()), ..CredentialFiles::default() });
    let _open = std::thread::spawn(move || {
        let (mut stream, _) = listener.accept()?;
        stream.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").map(|()| stream)
    });
    let expected = format!("{}: received corrupt message", endpoint.uri());
    let outcome = endpoint.post("x", Bytes::new());
    assert!(matches!(&outcome, Err(RequestError::Permanent(text)) if text.starts_with(&expected)), "{outcome:?}");

    let (listener, endpoint) = listen("http", &CredentialFiles::default());
    std::thread::spawn(move || respond(&mut listener.accept().unwrap().0, ""));
    let expected = format!("{}: connection closed before message completed", endpoint.uri());
    let outcome = endpoint.post("x", Bytes::new());
    assert!(matches!(&outcome, Err(RequestError::Transient(text)) if *text == expected), "{outcome:?}");
}

/// Each case shortens only the timeout that should expire.
#[test]
fn a_silent_server_times_out_in_the_handshake_the_headers_and_the_body() {
    let ca = tempfile::NamedTempFile::new().unwrap();
    let authority = rcgen::generate_simple_self_signed([]).unwrap();
    std::fs::write(&ca, authority.cert.pem()).unwrap();
    let head = "HTTP/1.1 200 OK\r\ncontent-length: 1\r\n\r\n";
    for (scheme, said) in [("https", ""), ("http", ""), ("http", head)] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("{scheme}://{}", listener.local_addr().unwrap());
        let is_tls = scheme == "https";
        let files = CredentialFiles { ca: is_tls.then(|| ca.path().into()), ..CredentialFiles::default() };
        let mut timeouts = Timeouts::DEFAULT;
        assert_eq!([timeouts.connect, timeouts.silence].map(|timeout| timeout.as_secs()), [30, 300]);
        *(if is_tls { &mut timeouts.connect } else { &mut timeouts.silence }) = Duration::from_secs(1);
        let endpoint = Endpoint::with_timeouts(&url, "read", &files, timeouts).unwrap();
        let _open = std::thread::spawn(move || {
            let (mut stream, _) = listener.accept()?;
            stream.read_exact(&mut [0]).and_then(|()| stream.write_all(said.as_bytes())).map(|()| stream)
        });
        let outcome = endpoint.post("x", Bytes::new()).and_then(|mut answer| endpoint.next_piece(&mut answer));
        assert!(matches!(&outcome, Err(RequestError::Transient(text)) if text.ends_with("within 1 s")), "{outcome:?}");
    }
}
