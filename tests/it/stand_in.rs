//! A mock server for the other end of an import, for answers that no real server would give.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

/// Starts a mock server, and returns its URL. `answer` maps a request's body to a status, a content type and a body.
pub fn stand_in<'a>(answer: impl Fn(&[u8]) -> (u16, &'a str, Vec<u8>) + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let serve = move |mut stream: TcpStream| -> io::Result<()> {
        let mut request = BufReader::new(&stream);
        let head = request.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let mut body =
            vec![0; head.filter_map(|line| line.strip_prefix("content-length: ")?.parse::<usize>().ok()).sum()];
        request.read_exact(&mut body)?;
        let (status, kind, bytes) = answer(&body);
        write!(stream, "HTTP/1.1 {status} X\r\ncontent-type: {kind}\r\nconnection: close\r\n\r\n")?;
        stream.write_all(&bytes)
    };
    std::thread::spawn(move || listener.incoming().for_each(|stream| _ = stream.and_then(&serve)));
    url
}
