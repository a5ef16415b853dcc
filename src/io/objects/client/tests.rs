//! The client on a folder, and against mock services on loopback that are slow or fail.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use super::s3::bucket;
use super::*;
use crate::io::objects::ColdStore;

/// Short pauses, and limits that no answer on loopback comes near.
const PATIENT: RetryPolicy = RetryPolicy {
    silence_limits: [Duration::from_mins(1); 3],
    first_pause: Duration::from_millis(1),
    retry_window: Duration::from_mins(10),
    ..RetryPolicy::DEFAULT
};
/// Short limits, for a mock that stalls.
const HASTY: RetryPolicy = RetryPolicy {
    silence_limits: [Duration::from_millis(500), Duration::from_millis(750), Duration::from_secs(1)],
    transfer_limit: Duration::from_millis(2500),
    ..PATIENT
};
const OPERATIONS: [Operation; 4] = [Operation::Read, Operation::List, Operation::Delete, Operation::Write];
/// An empty listing, which also serves as an object's body.
const BODY: &str = "<ListBucketResult></ListBucketResult>";

#[derive(Clone, Copy, Debug)]
enum Operation {
    Read,
    List,
    Delete,
    Write,
}

impl Operation {
    fn make(self, client: &Client) -> io::Result<()> {
        match self {
            Self::Read => client.get(vec![GetRequest::whole("f/x")]).map(|bodies| assert_eq!(bodies, [BODY])),
            Self::List => client.list("f").map(drop),
            Self::Delete => client.delete("f/x"),
            Self::Write => client.put("f/x", BODY.into(), false, CancelToken::NEVER),
        }
    }
}

fn keys() -> AmazonS3Builder {
    AmazonS3Builder::new().with_access_key_id("key").with_secret_access_key("secret")
}

/// Starts a mock of S3, and returns a client for it and a count of its requests. `answer` gets each request's
/// connection, its number from 0, and its header lines.
fn mock_s3(
    policy: RetryPolicy,
    answer: impl Fn(&TcpStream, usize, &str) -> io::Result<()> + Send + Sync + 'static,
) -> (Client, Arc<AtomicUsize>) {
    mock(|url| Arc::new(bucket(keys(), "b", Some(url), Credentials::Variables).unwrap()), policy, answer)
}

/// As `mock_s3`, for the service whose client `connect` makes from the mock's URL.
fn mock(
    connect: impl FnOnce(&str) -> Arc<dyn ObjectStore>,
    policy: RetryPolicy,
    answer: impl Fn(&TcpStream, usize, &str) -> io::Result<()> + Send + Sync + 'static,
) -> (Client, Arc<AtomicUsize>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let requests = Arc::new(AtomicUsize::new(0));
    let url = format!("http://{}", listener.local_addr().unwrap());
    let count = requests.clone();
    let serve = move |stream: TcpStream| {
        let mut request = BufReader::new(&stream);
        let head = request.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let head = Vec::from_iter(head).join("\n");
        let size = head.lines().filter_map(|line| line.strip_prefix("content-length: ")?.parse::<usize>().ok()).sum();
        request.read_exact(&mut vec![0; size])?;
        answer(&stream, count.fetch_add(1, SeqCst), &head)
    };
    thread::spawn(move || {
        thread::scope(|scope| listener.incoming().for_each(|stream| _ = scope.spawn(|| stream.and_then(&serve))));
    });
    (Client { store: connect(&url), local_root: None, policy, runtime: ClientRuntime::start().unwrap() }, requests)
}

fn answer_bytes(status: u16, body: &str) -> Vec<u8> {
    let size = body.len();
    let version = "etag: \"1\"\r\nlast-modified: Thu, 01 Jan 2026 00:00:00 GMT";
    format!("HTTP/1.1 {status} X\r\n{version}\r\ncontent-length: {size}\r\nconnection: close\r\n\r\n{body}").into()
}

fn reply(mut stream: &TcpStream, status: u16) -> io::Result<()> {
    stream.write_all(&answer_bytes(status, BODY))
}

/// Sends the first bytes of an answer, and then nothing until the client hangs up.
fn stall(mut stream: &TcpStream, sent_bytes: usize) -> io::Result<()> {
    stream.write_all(&answer_bytes(200, BODY)[..sent_bytes])?;
    stream.read(&mut [0]).map(drop)
}

#[test]
fn a_url_with_credentials_or_of_another_kind_is_refused() {
    for url in ["s3://b", "s3://b/", "s3://my.b-1/a/b/", "gs://b/p", "az://c", "file:///mnt/cold"] {
        assert_eq!(check_url(url), Ok(()), "{url}");
    }
    for url in [
        "",
        "s3://",
        "s3://k:s@b/p",
        "s3://k:s/s@b",
        "s3://b/p?k=s",
        "s3://b/../p",
        "file://a",
        "az://c@a.example",
        "ftp://b",
        "/a",
    ] {
        assert!(check_url(url).is_err(), "{url}");
    }
    assert_eq!(check_endpoint("http://127.0.0.1:8333"), Ok(()));
    for url in ["", "127.0.0.1:8333", "http://k:s@h", "ftp://h", "http://h/?k=s", "http://a b", "http://h:99999"] {
        assert!(check_endpoint(url).is_err(), "{url}");
    }
}

#[test]
fn an_error_keeps_the_code_of_an_answer_and_nothing_else_of_it() {
    let answer = "403 Forbidden: <?xml?>\n<Error><Code>SignatureDoesNotMatch</Code><AWSAccessKeyId>KEY</AWS";
    assert_eq!(describe(&io::Error::other(answer)), "403 Forbidden: SignatureDoesNotMatch");
}

#[test]
fn a_folder_keeps_the_promises_of_an_object_store() {
    let folder = tempfile::tempdir().unwrap();
    let client = ObjectClients::default()
        .get(&format!("file://{}/a b", folder.path().display()), None, Credentials::Variables)
        .unwrap();
    assert_eq!(client.list("f").unwrap(), []);
    let put = |bytes: &'static [u8], must_be_new| client.put("f/x", bytes.into(), must_be_new, CancelToken::NEVER);
    assert!(put(b"first", true).is_ok() && put(b"second", false).is_ok());
    assert_eq!(put(b"third", true).unwrap_err().kind(), ErrorKind::AlreadyExists);
    assert_eq!(client.list("f").unwrap(), [("f/x".to_owned(), 6)]);
    assert_eq!(
        client.get(vec![GetRequest { name: "f/x".into(), range: Some(1..3) }, GetRequest::whole("f/x")]).unwrap(),
        ["ec", "second"]
    );
    assert!(folder.path().join("a b/f/x").exists() && client.delete("f/x").and(client.delete("f/x")).is_ok());
    assert_eq!(client.get(vec![GetRequest::whole("f/x")]).unwrap_err().kind(), ErrorKind::NotFound);
}

#[test]
fn keys_and_regions_that_no_header_can_hold_are_refused_without_being_shown() {
    for variables in [keys().with_access_key_id("hid den"), keys().with_token("hid\n"), keys().with_region("hid/den")] {
        let error = bucket(variables, "b", Some("http://127.0.0.1:1"), Credentials::Variables).err().unwrap();
        assert!(error.contains("an unusual character") && !error.contains("hid"), "{error}");
    }
    let variables = keys().with_endpoint("http://hid:den@127.0.0.1:1");
    let error = bucket(variables, "b", None, Credentials::Variables).err().unwrap();
    assert!(error.starts_with("its endpoint: expected") && !error.contains("hid"), "{error}");
}

fn variables(pairs: &[(&str, &str)]) -> Vec<(String, String)> {
    pairs.iter().map(|&(name, value)| (name.into(), value.into())).collect()
}

/// No case makes a request: a client is only built.
#[test]
fn google_and_azure_need_their_credentials_named_and_show_none_in_an_error() {
    let endpoint = Some("http://127.0.0.1:1");
    for (pairs, words) in [
        (&[][..], "set GOOGLE_APPLICATION_CREDENTIALS"),
        (&[("GOOGLE_BEARER_TOKEN", "hid\n")], "an unusual character"),
        (&[("GOOGLE_APPLICATION_CREDENTIALS", "/absent/hid")], "cannot read Google's key file: No such file"),
        (&[("GOOGLE_SERVICE_ACCOUNT_KEY", "\"hid\"")], "not the JSON of a service account"),
    ] {
        let error = gcs::bucket(&variables(pairs), "b", endpoint, Credentials::Variables).err().unwrap();
        assert!(error.contains(words) && !error.contains("hid"), "{error}");
    }
    let account = ("AZURE_STORAGE_ACCOUNT_NAME", "a");
    for (pairs, words) in [
        (&[][..], "set AZURE_STORAGE_ACCOUNT_NAME"),
        (&[account], "set AZURE_STORAGE_ACCOUNT_KEY"),
        (&[account, ("AZURE_CLIENT_ID", "hid"), ("AZURE_CREDENTIAL_TYPE", "managed_identity")], "set AZURE_STORAGE"),
        (&[account, ("AZURE_STORAGE_ACCOUNT_KEY", "hid!")], "is not base64"),
        (&[account, ("AZURE_STORAGE_TOKEN", "hid\n")], "an unusual character"),
    ] {
        let error = azure::container(&variables(pairs), "c", endpoint, Credentials::Variables).err().unwrap();
        assert!(error.contains(words) && !error.contains("hid"), "{error}");
    }
}

#[test]
fn google_gets_the_token_is_retried_when_busy_and_creates_an_object_only_once() {
    let variables = variables(&[("GOOGLE_BEARER_TOKEN", "token")]);
    let connect = |url: &str| Arc::new(gcs::bucket(&variables, "b", Some(url), Credentials::Variables).unwrap()) as _;
    let (client, requests) = mock(connect, PATIENT, |stream, nth, head| match nth % 2 {
        _ if !head.contains(" /b") || !head.contains("authorization: Bearer token") => reply(stream, 403),
        0 => reply(stream, 429),
        _ if head.contains("x-goog-if-generation-match: 0") => reply(stream, 412),
        _ => reply(stream, 200),
    });
    OPERATIONS.iter().for_each(|operation| operation.make(&client).unwrap());
    assert_eq!(client.put("f/x", BODY.into(), true, CancelToken::NEVER).unwrap_err().kind(), ErrorKind::AlreadyExists);
    assert_eq!(requests.load(SeqCst), 10);
}

#[test]
fn azure_takes_no_other_conflict_for_a_taken_name_and_shows_no_signature() {
    let variables = variables(&[("AZURE_STORAGE_ACCOUNT_NAME", "a"), ("AZURE_STORAGE_SAS_TOKEN", "sv=1&sig=hid")]);
    for (code, kind) in [
        ("BlobAlreadyExists", ErrorKind::AlreadyExists),
        ("ContainerBeingDeleted", ErrorKind::Other),
        ("", ErrorKind::ConnectionAborted),
    ] {
        let connect =
            |url: &str| Arc::new(azure::container(&variables, "c", Some(url), Credentials::Variables).unwrap()) as _;
        let (client, _) = mock(connect, PATIENT, move |mut stream, _, head| match code {
            "" => Ok(()),
            _ if head.contains("sig=hid") => stream.write_all(&answer_bytes(409, &format!("<Code>{code}</Code>"))),
            _ => reply(stream, 403),
        });
        let error = client.put("f/x", BODY.into(), true, CancelToken::NEVER).unwrap_err();
        assert_eq!(error.kind(), kind, "{error}");
        let others = OPERATIONS.map(|operation| operation.make(&client).unwrap_err().to_string()).join("\n");
        assert!(!format!("{error}{others}").contains("hid"), "{error}\n{others}");
    }
}

#[test]
fn a_stalled_head_or_body_is_tried_again_with_a_longer_limit() {
    let inside_body = answer_bytes(200, BODY).len() - 9;
    thread::scope(|scope| {
        for (call, sent_bytes) in OPERATIONS.map(|call| (call, 0)).into_iter().chain([(Operation::Read, inside_body)]) {
            scope.spawn(move || {
                let stalls_once = move |stream: &TcpStream, nth, _: &str| match nth {
                    0 => stall(stream, sent_bytes),
                    _ => reply(stream, 200),
                };
                let (client, requests) = mock_s3(HASTY, stalls_once);
                call.make(&client).unwrap_or_else(|error| panic!("{call:?}: {error}"));
                assert!(requests.load(SeqCst) >= 2, "{call:?}");
            });
            scope.spawn(move || {
                let error = call.make(&mock_s3(HASTY, move |stream, _, _| stall(stream, sent_bytes)).0).unwrap_err();
                let expected = match call {
                    Operation::Write => "no answer within 2.5 s, at try 2",
                    _ => "no answer within 1 s, at try 3",
                };
                assert_eq!(error.to_string(), expected, "{call:?}");
            });
        }
    });
}

#[test]
fn a_body_that_trickles_ends_at_the_limit_of_a_transfer_and_no_try_begins_after_the_window() {
    let limit = Duration::from_millis(300);
    let (client, _) =
        mock_s3(RetryPolicy { transfer_limit: limit, retry_window: limit, ..PATIENT }, |mut stream, _, _| {
            stream.write_all(b"HTTP/1.1 200 X\r\netag: \"1\"\r\ncontent-length: 999999\r\n\r\n")?;
            loop {
                stream.write_all(b"x")?;
                thread::sleep(Duration::from_millis(10));
            }
        });
    assert_eq!(Operation::Read.make(&client).unwrap_err().to_string(), "no answer within 0.3 s, at try 1");
}

#[test]
fn a_busy_store_gets_eight_tries_and_a_rejected_request_one() {
    let busy = [408, 429, 500, 502, 503, 504].map(|status| (status, 7, (true, 8)));
    for call in OPERATIONS {
        for (status, failures, expected) in
            busy.into_iter().chain([(503, 8, (false, 8)), (403, 1, (false, 1)), (501, 1, (false, 1))])
        {
            let (client, requests) =
                mock_s3(PATIENT, move |stream, nth, _| reply(stream, if nth < failures { status } else { 200 }));
            assert_eq!((call.make(&client).is_ok(), requests.load(SeqCst)), expected, "{call:?} {status}");
        }
    }
}

#[test]
fn the_codes_with_which_s3_asks_for_another_try_get_one() {
    for (status, code) in [(400, "RequestTimeout"), (409, "ConditionalRequestConflict")] {
        let (client, requests) = mock_s3(PATIENT, move |mut stream, nth, _| match nth {
            0 => stream.write_all(&answer_bytes(status, &format!("<Error><Code>{code}</Code></Error>"))),
            _ => reply(stream, 200),
        });
        client.put("f/x", BODY.into(), true, CancelToken::NEVER).unwrap();
        assert_eq!(requests.load(SeqCst), 2);
    }
}

#[test]
fn a_connection_that_breaks_gets_three_tries() {
    let inside_body = answer_bytes(200, BODY).len() - 9;
    let in_body = [(Operation::Read, inside_body), (Operation::List, inside_body)];
    for (call, sent_bytes) in OPERATIONS.map(|call| (call, 0)).into_iter().chain(in_body) {
        for (failures, succeeds) in [(2, true), (3, false)] {
            let (client, requests) = mock_s3(PATIENT, move |mut stream, nth, _| match nth < failures {
                true => stream.write_all(&answer_bytes(200, BODY)[..sent_bytes]),
                false => reply(stream, 200),
            });
            assert_eq!((call.make(&client).is_ok(), requests.load(SeqCst)), (succeeds, 3), "{call:?} {sent_bytes}");
        }
    }
}

#[test]
fn a_read_that_fails_while_another_succeeds_does_not_mark_the_store_down() {
    let arrived = Arc::new(Barrier::new(2));
    let released = Arc::new(Barrier::new(2));
    let barriers = [arrived.clone(), released.clone()];
    let (client, _) = mock_s3(PATIENT, move |stream, nth, head| {
        if nth == 0 {
            barriers.iter().for_each(|barrier| _ = barrier.wait());
        }
        reply(stream, if head.contains("/bad") { 503 } else { 200 })
    });
    let store = ColdStore::new("s3://b", Arc::new(client), PART_BYTES, &Default::default());
    thread::scope(|scope| {
        scope.spawn(|| store.get("bad").unwrap_err());
        arrived.wait();
        store.get("good").unwrap();
        released.wait();
    });
    assert!(!store.is_down());
    assert!(store.get("bad").is_err() && store.is_down());
}

#[test]
fn the_probe_tells_what_a_bucket_does_with_if_none_match_and_leaves_no_object() {
    // The statuses of a conditional write to a free name and to a taken one, and of a plain write.
    for (statuses, expected) in [
        ([200, 412, 200], "Ok(Work)"),
        ([200, 200, 200], "Ok(AreIgnored)"),
        ([501, 501, 200], "Ok(AreRefused("),
        ([403, 403, 403], "Err("),
        ([503, 503, 200], "Err("),
    ] {
        let exists = Arc::new(AtomicBool::new(false));
        let object = exists.clone();
        let (client, _) = mock_s3(PATIENT, move |stream, _, head| {
            if head.starts_with("DELETE") {
                object.store(false, SeqCst);
                return reply(stream, 200);
            }
            let status = statuses[if head.contains("if-none-match: *") { usize::from(object.load(SeqCst)) } else { 2 }];
            object.fetch_or(status == 200, SeqCst);
            reply(stream, status)
        });
        let verdict = format!("{:?}", client.probe(CancelToken::NEVER));
        assert!(verdict.starts_with(expected) && !exists.load(SeqCst), "{statuses:?}: {verdict}");
    }
}

#[test]
fn a_folder_passes_the_probe_and_is_swept_of_staging_files_alone() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().join("a b");
    let client =
        ObjectClients::default().get(&format!("file://{}", root.display()), None, Credentials::Variables).unwrap();
    assert_eq!(client.sweep_staging_files("points").unwrap(), 0);
    // As a probe that was cut short leaves it.
    client.put("points/probe", BODY.into(), false, CancelToken::NEVER).unwrap();
    assert_eq!(client.probe(CancelToken::NEVER).unwrap(), ConditionalWrites::Work);
    for name in ["x", "x#1", "y#23", "x#", "x#1a"] {
        std::fs::write(root.join("points").join(name), "").unwrap();
    }
    assert_eq!(client.sweep_staging_files("points").unwrap(), 2);
    let entries = std::fs::read_dir(root.join("points")).unwrap();
    let mut left = Vec::from_iter(entries.map(|entry| entry.unwrap().file_name()));
    left.sort();
    assert_eq!(left, ["x", "x#", "x#1a"]);
}

#[test]
fn sixteen_requests_are_under_way_at_once() {
    let all_there = Barrier::new(16);
    let answered = AtomicUsize::new(0);
    let (client, requests) = mock_s3(PATIENT, move |stream, nth, _| {
        if nth < 16 {
            all_there.wait();
            // Time for one more to come, if it were sent.
            thread::sleep(Duration::from_millis(300));
            answered.fetch_add(1, SeqCst);
        }
        reply(stream, if answered.load(SeqCst) > 0 { 200 } else { 403 })
    });
    assert_eq!(client.get(vec![GetRequest::whole("f/x"); 17]).unwrap(), [BODY; 17]);
    assert_eq!(requests.load(SeqCst), 17);
}

#[test]
fn an_upload_that_hangs_is_given_up_when_promtier_stops() {
    let (client, requests) = mock_s3(PATIENT, |stream, _, _| stall(stream, 0));
    let outcome = client.put("f/x", BODY.into(), false, CancelToken::new(&|| requests.load(SeqCst) > 0));
    assert_eq!(outcome.unwrap_err().to_string(), "promtier is stopping");
}
