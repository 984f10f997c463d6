//! The API's enums as lower-case words, for tables, JSON and metric labels.

use serde::Serializer;

use crate::v1::{Access, Health, KeyHolder, NodeState, RecoverySource};

macro_rules! word {
    ($type:ident, $serializer:ident) => {
        impl $type {
            /// The value's name in lower case, without its prefix.
            pub fn word(self) -> String {
                self.as_str_name().rsplit('_').next().unwrap_or_default().to_ascii_lowercase()
            }
        }
        pub(crate) fn $serializer<S: Serializer>(value: &i32, to: S) -> Result<S::Ok, S::Error> {
            to.serialize_str(&$type::try_from(*value).unwrap_or_default().word())
        }
    };
}

word!(Health, health);
word!(NodeState, node_state);
word!(KeyHolder, key_holder);
word!(Access, access);
word!(RecoverySource, recovery_source);
