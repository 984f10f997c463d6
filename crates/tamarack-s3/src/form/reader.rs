//! The fields of a form, and then its file as a stream.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use futures::stream::{self, Stream, StreamExt};
use http::{HeaderMap, header};
use multer::{Field, Multipart};
use parking_lot::Mutex;

use crate::protocol::error::{Error, Result, s3_error};
use crate::protocol::headers::text;
use crate::request::body::{Body, Pieces, discard};

/// In any field, this stands for the file's name.
const FILE_NAME: &str = "${filename}";
/// The names and values of all fields, with that name in them.
const FIELD_BYTES: usize = 64 << 10;
/// `multer` keeps all that it is given until it finds the file, and one read may bring much of that too.
const BYTES_BEFORE_FILE: usize = 1 << 20;

/// By their names, in lower case.
pub(super) type Fields = BTreeMap<String, String>;

struct Source {
    pieces: Pieces,
    /// How much more may be read, until the file begins.
    allowance: Option<usize>,
}

pub(super) struct Form {
    source: Arc<Mutex<Source>>,
    parts: Multipart<'static>,
}

pub(super) struct File(Field<'static>);

fn too_long() -> Error {
    s3_error!(MaxPostPreDataLengthExceededError, "The fields before a form's file can be at most 64 KiB.")
}

fn broken(error: multer::Error) -> Error {
    let malformed = |why: &dyn std::fmt::Display| {
        s3_error!(MalformedPOSTRequest, "The form is broken, and nothing was stored: {why}.")
    };
    match error {
        multer::Error::StreamReadFailed(cause) => cause.downcast::<Error>().map_or_else(|it| malformed(&it), |it| *it),
        other => malformed(&other),
    }
}

/// `multer` reads for as long as there is more, so this pauses after each piece.
fn pieces(source: Arc<Mutex<Source>>) -> impl Stream<Item = Result<Bytes>> + Unpin {
    let mut has_given = false;
    stream::poll_fn(move |context| {
        if std::mem::take(&mut has_given) {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        let mut source = source.lock();
        if source.allowance == Some(0) {
            return Poll::Ready(Some(Err(too_long())));
        }
        let piece = std::task::ready!(source.pieces.poll_next_unpin(context));
        let length = piece.iter().flatten().map(Bytes::len).sum();
        source.allowance = source.allowance.map(|it| it.saturating_sub(length));
        has_given = true;
        Poll::Ready(piece)
    })
}

impl Form {
    pub(super) fn new(headers: &HeaderMap, body: Body) -> Result<Self> {
        let boundary =
            multer::parse_boundary(text(headers, header::CONTENT_TYPE).unwrap_or_default()).map_err(broken)?;
        let source =
            Arc::new(Mutex::new(Source { pieces: Box::pin(body.pieces.fuse()), allowance: Some(BYTES_BEFORE_FILE) }));
        Ok(Self { parts: Multipart::new(pieces(Arc::clone(&source)), boundary), source })
    }

    /// The fields before the file. As in S3, those after it mean nothing.
    pub(super) async fn read_fields(&mut self) -> Result<(Fields, File)> {
        let mut fields = Fields::new();
        let mut field_bytes = 0_usize;
        while let Some(field) = self.parts.next_field().await.map_err(broken)? {
            let name = field.name().unwrap_or_default().to_ascii_lowercase();
            if name == "file" {
                self.source.lock().allowance = None;
                // Some browsers send its folders too.
                let name = field.file_name().and_then(|it| it.rsplit(['/', '\\']).next()).unwrap_or_default();
                let uses: usize = fields.values().map(|it| it.matches(FILE_NAME).count()).sum();
                if field_bytes.saturating_add(uses.saturating_mul(name.len())) > FIELD_BYTES {
                    return Err(too_long());
                }
                fields.values_mut().for_each(|it| *it = it.replace(FILE_NAME, name));
                return Ok((fields, File(field)));
            }
            let value = String::from_utf8(field.bytes().await.map_err(broken)?.into());
            let value = value.map_err(|_| s3_error!(InvalidArgument, "The field {name:?} is not UTF-8."))?;
            field_bytes += name.len() + value.len();
            if field_bytes > FIELD_BYTES {
                return Err(too_long());
            } else if fields.insert(name.clone(), value).is_some() {
                return Err(s3_error!(InvalidArgument, "The form has the field {name:?} twice."));
            }
        }
        Err(s3_error!(InvalidArgument, "The form has no field file."))
    }

    /// A browser shows no answer until it has sent everything.
    pub(super) async fn finish(self) {
        self.source.lock().allowance = None;
        discard(pieces(self.source)).await;
    }
}

impl File {
    /// They end in an error as soon as their length cannot be among `sizes`.
    pub(super) fn bytes(self, sizes: RangeInclusive<u64>) -> Pieces {
        let (least, most) = sizes.into_inner();
        let step = move |(mut field, read): (Field<'static>, u64)| async move {
            match field.chunk().await.map_err(broken)?.map(|chunk| (read + chunk.len() as u64, chunk)) {
                Some((read, _)) if read > most => {
                    Err(s3_error!(EntityTooLarge, "The form allows at most {most} bytes."))
                }
                Some((read, chunk)) => Ok(Some((chunk, (field, read)))),
                None if read < least => Err(s3_error!(EntityTooSmall, "The form needs at least {least} bytes.")),
                None => Ok(None),
            }
        };
        stream::try_unfold((self.0, 0), step).boxed()
    }
}
