//! An HTTP client on kernel TCP that reads only when told to, so that a test can hold a transfer still.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use socket2::{Domain, Socket, Type};
use spiral_lab::Host;

use super::{PATIENCE, Pattern};

pub struct Client {
    reader: BufReader<TcpStream>,
    /// Of the current body: how much was read, and how much is promised.
    done: u64,
    len: u64,
}

#[derive(Debug)]
pub struct Head {
    pub status: u16,
    /// Names are in lower case.
    pub fields: HashMap<String, String>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum End {
    Complete,
    /// Reset or closed before the promised length.
    Broken,
}

impl Client {
    pub fn connect(host: &Host, address: SocketAddr, prepare: impl FnOnce(&Socket)) -> Self {
        let socket = host
            .enter(|| Socket::new(Domain::for_address(address), Type::STREAM, None))
            .unwrap()
            .unwrap();
        prepare(&socket);
        socket.connect_timeout(&address.into(), PATIENCE).unwrap();
        Self::new(socket.into())
    }

    pub fn new(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self { reader: BufReader::new(stream), done: 0, len: 0 }
    }

    pub fn stream(&self) -> &TcpStream {
        self.reader.get_ref()
    }

    pub fn send(&mut self, text: &str) {
        self.reader.get_mut().write_all(text.as_bytes()).unwrap();
    }

    /// `fields` are whole lines.
    pub fn ask(&mut self, target: &str, fields: &str) {
        self.send(&format!("GET {target} HTTP/1.1\r\nHost: lab\r\n{fields}\r\n"));
    }

    pub fn get(&mut self, target: &str, fields: &str) -> Head {
        self.ask(target, fields);
        self.head()
    }

    pub fn head(&mut self) -> Head {
        let mut text = Vec::new();
        while !text.ends_with(b"\r\n\r\n") {
            assert!(
                self.reader.read_until(b'\n', &mut text).unwrap() > 0,
                "the connection ended before a response"
            );
        }
        let mut headers = [httparse::EMPTY_HEADER; 32];
        let mut response = httparse::Response::new(&mut headers);
        response.parse(&text).unwrap().unwrap();
        let fields = response.headers.iter().map(|field| {
            (field.name.to_lowercase(), String::from_utf8_lossy(field.value).into_owned())
        });
        let head = Head { status: response.code.unwrap(), fields: fields.collect() };
        (self.done, self.len) =
            (0, head.fields.get("content-length").map_or(0, |len| len.parse().unwrap()));
        head
    }

    /// The rest of the body, or as much as comes.
    pub fn body(&mut self) -> Vec<u8> {
        let mut body = Vec::new();
        self.read_to_end(&mut body).unwrap();
        body
    }

    /// Reads and checks the next `len` bytes of a whole file.
    #[track_caller]
    pub fn check(&mut self, pattern: Pattern, len: u64) {
        assert_eq!(pattern.verify(self.done, self.take(len)), Ok(len));
    }

    /// Reads the rest of a whole file. Every byte that comes must be right.
    #[track_caller]
    pub fn finish(&mut self, pattern: Pattern) -> End {
        if let Err(offset) = pattern.verify(self.done, &mut *self) {
            panic!("a wrong byte at offset {offset}");
        }
        if self.done == self.len { End::Complete } else { End::Broken }
    }

    /// Asserts that the server closes the connection, and sends nothing more.
    #[track_caller]
    pub fn assert_closed(&mut self) {
        assert_eq!(self.reader.fill_buf().unwrap(), b"");
    }
}

/// Reads the current body. A reset ends it, and a hang fails the test.
impl Read for Client {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = match (&mut self.reader).take(self.len - self.done).read(buffer) {
            Err(error) if error.kind() == io::ErrorKind::ConnectionReset => 0,
            result => result.unwrap_or_else(|error| {
                panic!("the download hung or failed at byte {}: {error}", self.done)
            }),
        };
        self.done += len as u64;
        Ok(len)
    }
}
