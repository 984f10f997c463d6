//! The entry point, and the cache that keeps matrix inversion off the hot path.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use crate::circuit::{Circuit, Symbols};
use crate::transform::Transform;
use crate::{CodeError, Kernel, Profile, SlotSet};

const CACHE_BYTES: usize = 64 << 20;
const CACHED_CHOICES: usize = 4096;

/// Shards, or the same rows of several shards, by slot.
pub type Shards<'a> = BTreeMap<usize, &'a [u8]>;

/// Encodes, decodes and repairs stripes of one profile.
///
/// Matrices are prepared on first use and kept, so share one `Code` rather than making many.
pub struct Code {
    pub(crate) profile: Profile,
    kernel: Kernel,
    transforms: Mutex<Transforms>,
    /// Sources picked by rank, for each order of preference.
    pub(crate) choices: Mutex<LruCache<Vec<usize>, Option<Vec<usize>>>>,
}

/// What a cached transform does.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Operation {
    Encode,
    Decode { sources: Vec<usize>, targets: SlotSet, rows: Range<usize> },
    Residues { sources: SlotSet, columns: Vec<usize> },
    WeightedSums { sources: SlotSet, target: usize, helpers: Vec<usize>, columns: Vec<usize> },
    FoldedSums { sources: SlotSet, target: usize, helpers: Vec<usize>, columns: Vec<usize> },
    Regenerate { target: usize, helpers: Vec<usize>, columns: Vec<usize> },
    Interpolate { racks: Vec<usize>, columns: Vec<usize>, wanted: Vec<(usize, usize)> },
    Rebuild { survivors: SlotSet, targets: SlotSet, helpers: Vec<usize>, regenerated: Vec<usize> },
}

struct Transforms {
    entries: LruCache<Operation, Arc<Transform>>,
    bytes: usize,
}

impl Code {
    /// A code on the fastest kernel that this CPU runs.
    pub fn new(profile: Profile) -> Self {
        Self::with_kernel(profile, Kernel::best())
    }

    /// A code on a given kernel.
    pub fn with_kernel(profile: Profile, kernel: Kernel) -> Self {
        let transforms = Mutex::new(Transforms { entries: LruCache::unbounded(), bytes: 0 });
        let choices = Mutex::new(LruCache::new(CACHED_CHOICES.try_into().expect("not zero")));
        Self { profile, kernel, transforms, choices }
    }

    /// The code's parameters.
    pub fn profile(&self) -> Profile {
        self.profile
    }

    /// The first time, `build` describes the operation, and returns its output buffers.
    pub(crate) fn transform(
        &self,
        operation: Operation,
        build: impl FnOnce(&mut Circuit) -> Result<Vec<Symbols>, CodeError>,
    ) -> Result<Arc<Transform>, CodeError> {
        if let Some(transform) = self.transforms.lock().entries.get(&operation) {
            return Ok(Arc::clone(transform));
        }
        // Built outside the lock: two threads may race to the same result, but none waits.
        let mut circuit = Circuit::default();
        let outputs = build(&mut circuit)?;
        let transform = Arc::new(Transform::new(self.kernel, circuit, &outputs));
        let mut cache = self.transforms.lock();
        if cache.entries.put(operation, Arc::clone(&transform)).is_none() {
            cache.bytes += transform.bytes;
        }
        while cache.bytes > CACHE_BYTES && cache.entries.len() > 1 {
            cache.bytes -= cache.entries.pop_lru().map_or(0, |(_, evicted)| evicted.bytes);
        }
        Ok(transform)
    }
}

impl std::fmt::Debug for Code {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Code({}, {})", self.profile, self.kernel.name())
    }
}

/// The buffers of `slots`, in that order.
pub(crate) fn select<'a>(
    shards: &Shards<'a>,
    slots: impl IntoIterator<Item = usize>,
) -> Result<Vec<&'a [u8]>, CodeError> {
    slots.into_iter().map(|slot| shards.get(&slot).copied().ok_or(CodeError::Unrecoverable)).collect()
}
