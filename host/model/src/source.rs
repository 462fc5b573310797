//! A file of data, of any size, in whichever encoding it was saved.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
pub use encoding_rs::Encoding;
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::{Problem, text};

/// How much of the text beyond ASCII goes into telling a code page.
const SAMPLE_BYTES: usize = 1 << 20;

/// Told how many bytes of the file the present pass over it has read.
pub type Progress = Arc<dyn Fn(u64) + Send + Sync>;

/// A file that can be read as UTF-8, any number of times.
#[derive(Clone)]
pub struct Source {
    /// What to call it.
    pub name: PathBuf,
    path: PathBuf,
    /// Unless it is Unicode.
    legacy: Option<&'static Encoding>,
    /// Says which code page it was taken to be in, if it did not say.
    pub guess: Option<String>,
    pub progress: Option<Progress>,
}

impl Source {
    pub fn new(path: &Path) -> Result<Self, Problem> {
        Self::named(path, path, None)
    }

    /// Reads the file once to find its encoding, unless that is given.
    pub fn named(path: &Path, name: &Path, encoding: Option<&'static Encoding>) -> Result<Self, Problem> {
        // Unicode is found from the file, and checked.
        let legacy = encoding.filter(|encoding| encoding.output_encoding() != encoding_rs::UTF_8);
        let mut source = Self { name: name.into(), path: path.into(), legacy, guess: None, progress: None };
        let unreadable = |error| Problem::in_file(name, error);
        let packed =
            match BufReader::new(File::open(path).map_err(unreadable)?).fill_buf().map_err(unreadable)? {
                [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
                    Some("this is a workbook or an archive; save the sheet as CSV")
                }
                [0x1f, 0x8b, ..] => Some("this is compressed; unpack it"),
                _ => None,
            };
        packed.map_or(Ok(()), |cause| Err(Problem::in_file(name, cause)))?;
        if legacy.is_none()
            && let Some(Survey { line, sample, lines: (unicode, others) }) =
                source.survey().map_err(unreadable)?
        {
            let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
            detector.feed(&sample, true);
            // The second leans to Western Europe. Where that changes the text, there is too little to go by.
            let [plain, western] =
                [None, Some(&b"fr"[..])].map(|region| detector.guess(region, Utf8Detection::Deny));
            // A short word in a code page of two bytes can pass for UTF-8, but seldom.
            let cause = if encoding.is_some() {
                "this is not UTF-8".into()
            } else if unicode > 0 && (plain.is_single_byte() || unicode * 8 >= others) {
                "this line is not UTF-8, and others are".into()
            } else if plain.decode(&sample).0 != western.decode(&sample).0 {
                format!("this is not UTF-8, and could be {} or {}", plain.name(), western.name())
            } else {
                source.guess = Some(format!(
                    "{}:{line}: this is not UTF-8, and is read as {}",
                    name.display(),
                    plain.name()
                ));
                source.legacy = Some(plain);
                return Ok(source);
            };
            return Err(source.problem(line, cause).help("save it as UTF-8"));
        }
        Ok(source)
    }

    /// Its text, with every line ending in `\n`.
    pub fn open(&self) -> io::Result<impl BufRead + Send + use<>> {
        let file = text::decode(Counted {
            file: File::open(&self.path)?,
            bytes: 0,
            progress: self.progress.clone(),
        })?;
        let text = DecodeReaderBytesBuilder::new().encoding(self.legacy).bom_sniffing(false).build(file);
        Ok(BufReader::with_capacity(1 << 16, Lines { text, after_return: false }))
    }

    pub fn problem(&self, line: u64, cause: impl std::fmt::Display) -> Problem {
        Problem::new(format_args!("{}:{line}: {cause}", self.name.display()))
    }

    /// `None` if it is all UTF-8.
    fn survey(&self) -> io::Result<Option<Survey>> {
        let (mut text, mut piece, mut line) = (self.open()?, Vec::new(), 1);
        let mut survey = Survey { line: 0, sample: Vec::new(), lines: (0, 0) };
        while survey.sample.len() < SAMPLE_BYTES
            && text.by_ref().take(1 << 16).read_until(b'\n', &mut piece)? > 0
        {
            // A long line comes in pieces, which must not split a character.
            for _ in 0..3 {
                if text.fill_buf()?.first().is_some_and(|byte| byte & 0xc0 == 0x80) && !piece.ends_with(b"\n")
                {
                    text.by_ref().take(1).read_to_end(&mut piece)?;
                }
            }
            if str::from_utf8(&piece).is_err() {
                survey.line = if survey.line == 0 { line } else { survey.line };
                survey.sample.extend(&piece);
                survey.lines.1 += 1;
            } else if !piece.is_ascii() {
                survey.lines.0 += 1;
            }
            line += u64::from(piece.ends_with(b"\n"));
            piece.clear();
        }
        Ok((survey.line > 0).then_some(survey))
    }
}

struct Survey {
    /// The first that is not UTF-8.
    line: u64,
    /// Those that are not.
    sample: Vec<u8>,
    /// Of the lines beyond ASCII, how many are UTF-8 and how many are not.
    lines: (u64, u64),
}

struct Counted {
    file: File,
    bytes: u64,
    progress: Option<Progress>,
}

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read(buffer)?;
        self.bytes += count as u64;
        self.progress.iter().for_each(|progress| progress(self.bytes));
        Ok(count)
    }
}

/// Turns `\r\n` and `\r` into `\n`.
struct Lines<R> {
    text: R,
    after_return: bool,
}

impl<R: Read> Read for Lines<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let (count, mut kept) = (self.text.read(buffer)?, 0);
            for at in 0..count {
                let byte = buffer.get(at).copied().unwrap_or_default();
                if !(std::mem::replace(&mut self.after_return, byte == b'\r') && byte == b'\n')
                    && let Some(place) = buffer.get_mut(kept)
                {
                    (*place, kept) = (if byte == b'\r' { b'\n' } else { byte }, kept + 1);
                }
            }
            if kept > 0 || count == 0 {
                return Ok(kept);
            }
        }
    }
}
