/// Why a stripe could not be coded or repaired.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CodeError {
    /// The shards at hand do not determine the ones asked for.
    #[error("too few shards survive to recover the stripe")]
    Unrecoverable,
    /// The arguments do not fit the profile or each other.
    #[error("the request does not fit the code: {0}")]
    Malformed(&'static str),
}

pub(crate) fn ensure(holds: bool, otherwise: &'static str) -> Result<(), CodeError> {
    if holds { Ok(()) } else { Err(CodeError::Malformed(otherwise)) }
}
