//! Reads events from a stream one at a time: one event, an array of them, or one after another.

use std::io::{self, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use serde::de::IgnoredAny;

use super::{Exit, Failure};
use crate::basics::text::{line_at, not_utf8, sniff_encoding};
use crate::basics::units::show_size;
use crate::event::{NOT_AN_OBJECT, Refusal, invalid_json, parse_one, with_data_decoded};
use crate::intake::GZIP_MAGIC;
use crate::json;

const READ_SIZE: usize = 256 << 10;
const LARGEST_EVENT: usize = 64 << 20;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// How the archives that cannot be read start.
const ARCHIVES: [(&[u8], &str); 4] =
    [(b"PK\x03", "zip"), (b"\x28\xb5\x2f", "zstd"), (b"\xfd7z", "xz"), (b"BZh", "bzip2")];

pub enum Piece<'a> {
    /// A valid event's text, and the line that it starts on.
    Event(&'a str, usize),
    /// The next call reads, which on a pipe may take any time.
    NeedsInput,
    End,
}

#[derive(Clone, Copy, PartialEq)]
enum Expecting {
    Anything,
    FirstElement,
    Element,
    Comma,
}

pub struct EventFile<'a> {
    input: Box<dyn Read + 'a>,
    buffer: Vec<u8>,
    at: usize,
    line: usize,
    expecting: Expecting,
    must_read: bool,
    has_ended: bool,
}

impl<'a> EventFile<'a> {
    pub fn new(input: impl Read + 'a) -> Result<Self, Failure> {
        Ok(Self {
            input: decoded(input)?,
            buffer: Vec::new(),
            at: 0,
            line: 1,
            expecting: Expecting::Anything,
            must_read: true,
            has_ended: false,
        })
    }

    pub fn next(&mut self) -> Result<Piece<'_>, Failure> {
        if std::mem::take(&mut self.must_read) {
            self.read()?;
        }
        loop {
            let rest = &self.buffer[self.at..];
            let (length, next) = match (rest.first(), self.expecting) {
                (None, Expecting::Anything) if self.has_ended => return Ok(Piece::End),
                (None, _) if self.has_ended => return Err(self.bad(1, "the array has no closing `]`")),
                (None, _) => return Ok(self.needs_input()),
                (Some(b' ' | b'\t' | b'\r' | b'\n'), same) => (1, same),
                (Some(0xef), _) if rest.len() < BYTE_ORDER_MARK.len() && !self.has_ended => {
                    return Ok(self.needs_input());
                }
                (_, same) if rest.starts_with(BYTE_ORDER_MARK) => (BYTE_ORDER_MARK.len(), same),
                (Some(b'['), Expecting::Anything) => (1, Expecting::FirstElement),
                (Some(b']'), Expecting::FirstElement | Expecting::Comma) => (1, Expecting::Anything),
                (Some(b','), Expecting::Comma) => (1, Expecting::Element),
                (_, Expecting::Comma) => return Err(self.bad(1, "expected `,` or `]` after an event")),
                (Some(b'{'), _) => return self.event(),
                _ => {
                    return Err(self.bad(1, NOT_AN_OBJECT));
                }
            };
            self.line += usize::from(rest[0] == b'\n');
            (self.at, self.expecting) = (self.at + length, next);
        }
    }

    fn event(&mut self) -> Result<Piece<'_>, Failure> {
        let mut values =
            serde_json::Deserializer::from_slice(&self.buffer[self.at..]).into_iter::<IgnoredAny>();
        let (parsed, length) = (values.next(), values.byte_offset());
        if let Some(Err(error)) = parsed {
            let rest = &self.buffer[self.at..];
            // A number that is cut short is reported as invalid, at the very end of the text.
            let last_line =
                (line_at(rest, rest.len()), rest.iter().rev().take_while(|byte| **byte != b'\n').count());
            if !self.has_ended && (error.is_eof() || (error.line(), error.column()) == last_line) {
                return Ok(self.needs_input());
            }
            return Err(self.invalid(&error));
        }
        let bytes = &self.buffer[self.at..self.at + length];
        let text = str::from_utf8(bytes).map_err(|error| self.not_utf8(error.valid_up_to()))?;
        parse_one(&with_data_decoded(text), usize::MAX)
            .map_err(|refusal| self.bad(line_of_fault(text, &refusal), &refusal.message))?;
        let line = self.line;
        self.line += line_at(bytes, length) - 1;
        self.at += length;
        if self.expecting != Expecting::Anything {
            self.expecting = Expecting::Comma;
        }
        Ok(Piece::Event(text, line))
    }

    fn invalid(&self, error: &serde_json::Error) -> Failure {
        let rest = &self.buffer[self.at..];
        let mut lines = rest.split_inclusive(|byte| *byte == b'\n');
        let before: usize = lines.by_ref().take(error.line().saturating_sub(1)).map(<[u8]>::len).sum();
        // In Shift_JIS and its like, half a character may be a backslash.
        if let Err(fault) = str::from_utf8(&rest[..rest.len().min(before + error.column())])
            && fault.error_len().is_some()
        {
            return self.not_utf8(fault.valid_up_to());
        }
        // An event that was cut short shows only at the end, or where the next one starts.
        if error.is_eof() || lines.next().is_some_and(|line| line.starts_with(b"{")) {
            return self.bad(1, &format!("the event that starts here is {}", invalid_json(error)));
        }
        self.bad(error.line(), &invalid_json(error))
    }

    /// `valid` is counted from the current position.
    fn not_utf8(&self, valid: usize) -> Failure {
        let rest = &self.buffer[self.at..];
        self.bad(line_at(rest, valid), &format!("it is {}", not_utf8(rest, valid)))
    }

    fn needs_input(&mut self) -> Piece<'static> {
        self.must_read = true;
        Piece::NeedsInput
    }

    fn read(&mut self) -> Result<(), Failure> {
        self.buffer.drain(..std::mem::take(&mut self.at));
        let held = self.buffer.len();
        if held > LARGEST_EVENT {
            return Err(self.bad(1, &format!("the event is larger than {}", show_size(LARGEST_EVENT as u64))));
        }
        // Each read parses an unfinished event again, so a huge one is read in growing steps.
        let read = if held > 4 * READ_SIZE {
            self.input.by_ref().take(held as u64).read_to_end(&mut self.buffer)
        } else {
            self.buffer.resize(held + READ_SIZE, 0);
            self.input.read(&mut self.buffer[held..])
        };
        let read = read.map_err(unreadable)?;
        self.buffer.truncate(held + read);
        self.has_ended = read == 0;
        Ok(())
    }

    /// `line` is counted from 1 at the current position.
    fn bad(&self, line: usize, why: &str) -> Failure {
        Exit::BadEvent.because(format!("line {}: {why}", self.line + line - 1))
    }
}

/// The line of the field at fault, or else the first.
fn line_of_fault(event: &str, refusal: &Refusal) -> usize {
    let is_at_fault =
        |key: &&str| json::string(key).is_some_and(|key| Some(&*key) == refusal.field.as_deref());
    let key = json::members(event).unwrap_or_default().into_iter().map(|(key, _)| key).rfind(is_at_fault);
    key.map_or(1, |key| line_at(event.as_bytes(), key.as_ptr().addr() - event.as_ptr().addr()))
}

/// Gives the first bytes, and the whole stream still.
fn peek<'a>(mut input: impl Read + 'a) -> io::Result<(Vec<u8>, Box<dyn Read + 'a>)> {
    let mut head = Vec::new();
    input.by_ref().take(3).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(io::Cursor::new(head).chain(input))))
}

/// The stream as UTF-8, if it is gzip or UTF-16.
fn decoded<'a>(input: impl Read + 'a) -> Result<Box<dyn Read + 'a>, Failure> {
    let (mut head, mut input) = peek(input)?;
    if head.starts_with(GZIP_MAGIC) {
        (head, input) = peek(MultiGzDecoder::new(input)).map_err(unreadable)?;
    }
    if let Some((_, kind)) = ARCHIVES.iter().find(|(magic, _)| head == *magic) {
        return Err(Exit::BadEvent.because(format!("it is a {kind} file; unpack it first, or use gzip")));
    }
    Ok(match sniff_encoding(&head).0 {
        encoding if encoding == encoding_rs::UTF_8 => input,
        encoding => Box::new(DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(input)),
    })
}

/// An error that is not the system's is the decoder's.
fn unreadable(error: io::Error) -> Failure {
    match error.raw_os_error() {
        Some(_) => error.into(),
        None => Exit::BadEvent.because(format!("the gzip data is damaged or cut short: {error}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives one byte a read, so that the text is cut at every place.
    struct Trickle<'a>(&'a [u8]);

    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            (&mut self.0).take(1).read(buffer)
        }
    }

    fn lines_of_events(bytes: &[u8]) -> Result<Vec<usize>, String> {
        let (mut file, mut lines) =
            (EventFile::new(Trickle(bytes)).map_err(|failure| failure.message)?, Vec::new());
        loop {
            match file.next().map_err(|failure| failure.message)? {
                Piece::Event(_, line) => lines.push(line),
                Piece::NeedsInput => {}
                Piece::End => return Ok(lines),
            }
        }
    }

    const EVENT: &str = r#"{"type":"a","payload":[-1.5e+3,true,"é\u00e9"]}"#;

    #[test]
    fn events_are_found_however_the_text_is_laid_out_and_cut() {
        let array = format!("\u{feff}[\r\n{},\n{EVENT}]\n", EVENT.replace(':', ":\n"));
        assert_eq!(lines_of_events(array.as_bytes()), Ok(vec![2, 5]));
        assert_eq!(
            lines_of_events(&array.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()),
            Ok(vec![2, 5])
        );
        assert_eq!(lines_of_events(format!("{EVENT}\n\n\u{feff}{EVENT}").as_bytes()), Ok(vec![1, 3]));
    }

    #[test]
    fn a_code_page_is_named_even_where_it_breaks_the_json() {
        for words in ["こんにちは、ありがとう", "ご注文の一覧を表示します"] {
            let text = ["a", words].map(|text| format!(r#"{{"type":"a","payload":"{text}"}}"#)).join("\n");
            let error = lines_of_events(&encoding_rs::SHIFT_JIS.encode(&text).0).unwrap_err();
            assert!(error.starts_with("line 2: it is not valid UTF-8, and may be Shift_JIS"), "{error}");
        }
    }

    #[test]
    fn a_fault_is_given_with_its_line() {
        for (text, expected) in [
            (
                format!("{EVENT}\n{{\"type\":\"a\",\n{EVENT}"),
                "line 2: the event that starts here is invalid JSON",
            ),
            (format!("[{EVENT},\n{{\"payload\":1}}]"), "line 2: `type` is missing"),
            (format!("[{EVENT}\n"), "line 2: the array has no closing"),
            (format!("{EVENT}\n{{\n\"type\":\"a\",\n\"payload\":[1,]}}"), "line 4: invalid JSON"),
            ("{\n\"type\":\"a\",\n\"paylod\":1}".into(), "line 3: unknown field"),
            ("{\"type\":\"a\",\"payload\":{\"ttl\":0},\n\n\"ttl\":0}".into(), "line 3: `ttl` is not valid"),
            ("PK\x03\x04".into(), "it is a zip file"),
            ("type,payload".into(), "line 1: expected a JSON object"),
        ] {
            let error = lines_of_events(text.as_bytes()).unwrap_err();
            assert!(error.starts_with(expected), "{error}");
        }
    }
}
