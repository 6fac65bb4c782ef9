//! An HTTP or HTTPS client on kernel TCP that reads only when told to, so that a test can hold a transfer still.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use rustls::{ClientConfig, ClientConnection};
use socket2::{Domain, Socket, Type};
use spiral_lab::{Host, Stream};

use super::{Pattern, TIMEOUT};

pub struct Client {
    reader: BufReader<Stream>,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
        socket.connect_timeout(&address.into(), TIMEOUT).unwrap();
        Self::new(socket.into())
    }

    pub fn new(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self { reader: BufReader::new(Stream::new(stream, None).unwrap()), done: 0, len: 0 }
    }

    /// The handshake comes with the first request.
    pub fn over_tls(self, config: impl Into<Arc<ClientConfig>>) -> Self {
        let stream = Stream::new(self.stream().try_clone().unwrap(), Some(config.into()));
        Self { reader: BufReader::new(stream.unwrap()), ..self }
    }

    pub fn tls(&mut self) -> &mut ClientConnection {
        self.reader.get_mut().tls.as_mut().unwrap()
    }

    pub fn stream(&self) -> &TcpStream {
        self.reader.get_ref().socket()
    }

    /// The error with which the connection ends, once all before it is read.
    pub fn error(&mut self) -> io::Error {
        io::copy(&mut self.reader, &mut io::sink()).unwrap_err()
    }

    pub fn send(&mut self, text: &str) {
        let stream = self.reader.get_mut();
        stream.write_all(text.as_bytes()).and_then(|()| stream.flush()).unwrap();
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
        self.done = 0;
        self.len = head.fields.get("content-length").map_or(0, |len| len.parse().unwrap());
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

    /// Asserts that the server closes the connection, over TLS with `close_notify`, and sends nothing more.
    #[track_caller]
    pub fn assert_closed(&mut self) {
        assert_eq!(self.reader.fill_buf().unwrap(), b"");
    }
}

/// Reads the current body. A reset ends it, and a hang fails the test.
impl Read for Client {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = match (&mut self.reader).take(self.len - self.done).read(buffer) {
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::ConnectionReset | io::ErrorKind::UnexpectedEof
                ) =>
            {
                0
            }
            result => result.unwrap_or_else(|error| {
                panic!("the download hung or failed at byte {}: {error}", self.done)
            }),
        };
        self.done += len as u64;
        Ok(len)
    }
}
