//! The client on a folder, and against a stand-in for S3 on loopback that is slow or fails.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Instant;

use super::*;

/// In place of the two minutes, and still longer than a silence may be.
const SHORT_TRANSFER_LIMIT: Duration = Duration::from_secs(13);
/// An empty listing, which does as an object too.
const BODY: &str = "<ListBucketResult></ListBucketResult>";

#[derive(Clone, Copy, Debug)]
enum Call {
    Read,
    List,
    Delete,
    Write,
}

impl Call {
    fn make(self, client: &Client) -> io::Result<()> {
        match self {
            Self::Read => client.get(vec![("f/x".into(), None)]).map(|answers| assert_eq!(answers, [BODY])),
            Self::List => client.list("f").map(drop),
            Self::Delete => client.delete("f/x"),
            Self::Write => client.put("f/x", BODY.into(), false, &|| true),
        }
    }
}

fn keys() -> AmazonS3Builder {
    AmazonS3Builder::new().with_access_key_id("key").with_secret_access_key("secret")
}

/// A client, and the count of its requests. `answer` gets each with the number of those before it.
fn stand_in(
    answer: impl Fn(&TcpStream, usize) -> io::Result<()> + Send + Sync + 'static,
) -> (Client, Arc<AtomicUsize>) {
    let (listener, requests) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(AtomicUsize::new(0)));
    let (url, count) = (format!("http://{}", listener.local_addr().unwrap()), requests.clone());
    let serve = move |stream: TcpStream| {
        let mut request = BufReader::new(&stream);
        let head = request.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let size = head.filter_map(|line| line.strip_prefix("content-length: ")?.parse::<usize>().ok()).sum();
        request.read_exact(&mut vec![0; size])?;
        answer(&stream, count.fetch_add(1, SeqCst))
    };
    thread::spawn(move || {
        thread::scope(|scope| listener.incoming().for_each(|stream| _ = scope.spawn(|| stream.and_then(&serve))));
    });
    let store = bucket(keys(), "b", Some(&url), Credentials::Variables).unwrap();
    (Client::of(Arc::new(store), SHORT_TRANSFER_LIMIT).unwrap(), requests)
}

/// Sends the head and two pieces of the body, each after its pause.
fn reply(mut stream: &TcpStream, status: u16, pauses_s: [u64; 3]) -> io::Result<()> {
    let head =
        format!("HTTP/1.1 {status} X\r\netag: \"1\"\r\ncontent-length: {}\r\nconnection: close\r\n\r\n", BODY.len());
    [&head, &BODY[..9], &BODY[9..]].into_iter().zip(pauses_s).try_for_each(|(piece, pause_s)| {
        thread::sleep(Duration::from_secs(pause_s));
        stream.write_all(piece.as_bytes())
    })
}

#[test]
fn a_url_with_credentials_or_of_another_kind_is_refused() {
    for url in ["s3://b", "s3://b/", "s3://my.b-1/a/b/", "file:///mnt/cold"] {
        assert_eq!(check_url(url), Ok(()), "{url}");
    }
    for url in ["", "s3://", "s3://k:s@b/p", "s3://k:s/s@b", "s3://b/p?k=s", "s3://b/../p", "file://a", "gs://b", "/a"]
    {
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
    let client = Client::new(&format!("file://{}/a b", folder.path().display()), None, Credentials::Variables).unwrap();
    assert_eq!(client.list("f").unwrap(), []);
    let put = |bytes: &'static [u8], must_be_new| client.put("f/x", bytes.into(), must_be_new, &|| true);
    assert!(put(b"first", true).is_ok() && put(b"second", false).is_ok());
    assert_eq!(put(b"third", true).unwrap_err().kind(), ErrorKind::AlreadyExists);
    assert_eq!(client.list("f").unwrap(), [("f/x".to_owned(), 6)]);
    assert_eq!(client.get(vec![("f/x".into(), Some(1..3)), ("f/x".into(), None)]).unwrap(), ["ec", "second"]);
    assert!(folder.path().join("a b/f/x").exists() && client.delete("f/x").and(client.delete("f/x")).is_ok());
    assert_eq!(client.get(vec![("f/x".into(), None)]).unwrap_err().kind(), ErrorKind::NotFound);
}

#[test]
fn keys_and_regions_that_no_header_can_hold_are_refused_without_being_shown() {
    for variables in [keys().with_access_key_id("hid den"), keys().with_token("hid\n"), keys().with_region("hid/den")] {
        let refusal = bucket(variables, "b", Some("http://127.0.0.1:1"), Credentials::Variables).err().unwrap();
        assert!(refusal.contains("an unusual character") && !refusal.contains("hid"), "{refusal}");
    }
    let variables = keys().with_endpoint("http://hid:den@127.0.0.1:1");
    let refusal = bucket(variables, "b", None, Credentials::Variables).err().unwrap();
    assert!(refusal.starts_with("its endpoint: expected") && !refusal.contains("hid"), "{refusal}");
}

#[test]
fn a_silence_and_a_transfer_end_at_their_limits_and_not_before() {
    use Call::*;
    // The pauses that pass, those that do not, and the limit between them.
    let cases = [
        (Read, [8, 0, 0], [12, 0, 0], 10),
        (Read, [0, 0, 8], [0, 0, 12], 10),
        (List, [8, 0, 0], [12, 0, 0], 10),
        (Delete, [8, 0, 0], [12, 0, 0], 10),
        (Read, [4, 4, 3], [5, 5, 5], 13),
        (Write, [11, 0, 0], [15, 0, 0], 13),
    ];
    let make = |call: Call, pauses_s| call.make(&stand_in(move |stream, _| reply(stream, 200, pauses_s)).0);
    thread::scope(|scope| {
        for (call, under, over, limit_s) in cases {
            scope.spawn(move || make(call, under).unwrap_or_else(|error| panic!("{call:?} {under:?}: {error}")));
            scope.spawn(move || {
                let (started, outcome) = (Instant::now(), make(call, over).map_err(|error| error.to_string()));
                assert_eq!(outcome, Err(format!("no answer within {limit_s} s")), "{call:?} {over:?}");
                assert!(started.elapsed() >= Duration::from_secs(limit_s), "{call:?} {over:?}");
            });
        }
    });
}

#[test]
fn a_request_is_tried_three_times_unless_it_is_refused() {
    for call in [Call::Read, Call::List, Call::Delete, Call::Write] {
        for (status, failures, expected) in [(503, 2, (true, 3)), (503, 3, (false, 3)), (403, 1, (false, 1))] {
            let (client, requests) =
                stand_in(move |stream, nth| reply(stream, if nth < failures { status } else { 200 }, [0; 3]));
            assert_eq!((call.make(&client).is_ok(), requests.load(SeqCst)), expected, "{call:?} {status}");
        }
    }
}

#[test]
fn sixteen_requests_are_under_way_at_once() {
    let (all_there, answered) = (std::sync::Barrier::new(16), AtomicUsize::new(0));
    let (client, requests) = stand_in(move |stream, nth| {
        if nth < 16 {
            all_there.wait();
            // Time for one more to come, if it were sent.
            thread::sleep(Duration::from_millis(300));
            answered.fetch_add(1, SeqCst);
        }
        reply(stream, if answered.load(SeqCst) > 0 { 200 } else { 403 }, [0; 3])
    });
    assert_eq!(client.get(vec![("f/x".into(), None); 17]).unwrap(), [BODY; 17]);
    assert_eq!(requests.load(SeqCst), 17);
}

#[test]
fn an_upload_that_hangs_is_given_up_when_promtier_stops() {
    let (client, requests) = stand_in(|stream, _| reply(stream, 200, [15, 0, 0]));
    let outcome = client.put("f/x", BODY.into(), false, &|| requests.load(SeqCst) == 0);
    assert_eq!(outcome.unwrap_err().to_string(), "promtier is stopping");
}
