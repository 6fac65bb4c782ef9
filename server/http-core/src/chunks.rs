//! The chunked coding (RFC 9112, section 7.1), which S3's `aws-chunked` is too. No I/O.

use crate::response::{Failure, Status};

const MAX_LINE_BYTES: usize = 1024;
const MAX_TRAILER_BYTES: usize = 8192;
const MALFORMED: Failure = (Status::BAD_REQUEST, "The content is not in well-formed chunks.");

#[derive(Default)]
pub struct Chunks {
    state: State,
    /// The start of a line.
    line: Vec<u8>,
    trailer_bytes: usize,
    /// Whether a line of the trailer may end without a carriage return.
    is_lenient: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Size,
    Data {
        left: u64,
    },
    AfterData,
    Trailer,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Event<'a> {
    /// A chunk begins. The last has no bytes.
    Chunk {
        len: u64,
        extension: String,
    },
    Data(&'a [u8]),
    /// A line after the last chunk. In HTTP, an empty one ends the content.
    Trailer(String),
}

impl Chunks {
    /// For chunks inside content whose end is known anyway. MinIO's clients end a trailer's lines with a line feed alone.
    pub fn lenient() -> Self {
        Self { is_lenient: true, ..Self::default() }
    }

    /// Takes the next event off `input`. `None` means that all of that is used up.
    pub fn next<'a>(&mut self, input: &mut &'a [u8]) -> Result<Option<Event<'a>>, Failure> {
        while !input.is_empty() {
            if let State::Data { left } = self.state {
                let data;
                (data, *input) =
                    input.split_at(input.len().min(left.try_into().unwrap_or(usize::MAX)));
                let left = left - data.len() as u64;
                self.state = if left == 0 { State::AfterData } else { State::Data { left } };
                return Ok(Some(Event::Data(data)));
            }
            let Some(line) = self.take_line(input)? else { break };
            match self.state {
                State::AfterData if line.is_empty() => self.state = State::Size,
                State::Size => return self.begin_chunk(&line).map(Some),
                State::Trailer => return Ok(Some(Event::Trailer(line))),
                State::AfterData | State::Data { .. } => return Err(MALFORMED),
            }
        }
        Ok(None)
    }

    /// Whether the last chunk has come, and no line is begun.
    pub fn may_end(&self) -> bool {
        self.state == State::Trailer && self.line.is_empty()
    }

    fn begin_chunk(&mut self, line: &str) -> Result<Event<'static>, Failure> {
        let (size, extension) = line.split_once(';').unwrap_or((line, ""));
        let size =
            Some(size.trim_end()).filter(|size| size.bytes().all(|byte| byte.is_ascii_hexdigit()));
        let len = size.and_then(|size| u64::from_str_radix(size, 16).ok()).ok_or(MALFORMED)?;
        self.state = if len == 0 { State::Trailer } else { State::Data { left: len } };
        Ok(Event::Chunk { len, extension: extension.into() })
    }

    fn take_line(&mut self, input: &mut &[u8]) -> Result<Option<String>, Failure> {
        let searched = &input[..input.len().min(MAX_LINE_BYTES + 1)];
        let len =
            searched.iter().position(|byte| *byte == b'\n').map_or(searched.len(), |at| at + 1);
        self.line.extend_from_slice(&input[..len]);
        *input = &input[len..];
        let is_trailer = self.state == State::Trailer;
        self.trailer_bytes += if is_trailer { len } else { 0 };
        if self.line.len() > MAX_LINE_BYTES || self.trailer_bytes > MAX_TRAILER_BYTES {
            return Err((
                Status::BAD_REQUEST,
                "A chunk's line is over 1 KiB, or the trailer over 8 KiB.",
            ));
        }
        let Some(line) = self.line.strip_suffix(b"\n") else { return Ok(None) };
        let line = line.strip_suffix(b"\r").or((is_trailer && self.is_lenient).then_some(line));
        let line = line.filter(|line| !line.contains(&b'\r')).ok_or(MALFORMED)?;
        let line = String::from_utf8_lossy(line).into_owned();
        self.line.clear();
        Ok(Some(line))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(mut chunks: Chunks, input: &str, step: usize) -> Result<String, Failure> {
        let mut found = String::new();
        for mut piece in input.as_bytes().chunks(step) {
            while let Some(event) = chunks.next(&mut piece)? {
                match event {
                    Event::Chunk { len, extension } => found += &format!("<{len} {extension}>"),
                    Event::Data(data) => found += str::from_utf8(data).unwrap(),
                    Event::Trailer(line) => found += &format!("[{line}]"),
                }
            }
        }
        Ok(found)
    }

    #[test]
    fn it_makes_no_difference_how_the_input_is_cut() {
        let input = "2;a=b\r\n\r\n\r\nA\r\n0123456789\r\n0\r\nName: value\r\n\r\n";
        for step in 1..=input.len() {
            let found = decode(Chunks::default(), input, step).unwrap();
            assert_eq!(found, "<2 a=b>\r\n<10 >0123456789<0 >[Name: value][]");
        }
    }

    #[test]
    fn what_another_parser_might_read_otherwise_is_refused() {
        let long = "0".repeat(MAX_LINE_BYTES + 1);
        let endless = format!("0\r\n{}", "a: b\r\n".repeat(MAX_TRAILER_BYTES));
        for input in [
            "+1\r\n",
            "\r\n",
            " 1\r\n",
            "1\n",
            "1;\r;\r\n",
            "1\r\nab\r\n",
            "1\r\na\n",
            "10000000000000000\r\n",
            "0\r\n\n",
            &long,
            &endless,
        ] {
            assert!(decode(Chunks::default(), input, 7).is_err(), "{input:?}");
        }
        assert_eq!(decode(Chunks::lenient(), "0\r\na:b\n\r\n", 7).unwrap(), "<0 >[a:b][]");
    }
}
