//! CBOR encodings for the types of `certs`, which knows nothing of storage.

use std::sync::Arc;

use drawbridge_certs::{AgentName, Domain, IssuerId, Scope, Serial, Sha256, Sponsor, Timestamp};
use minicbor::decode::Error as DecodeError;
use minicbor::encode::{Error as EncodeError, Write};
use minicbor::{Decoder, Encoder};

type Encoded<W> = Result<(), EncodeError<<W as Write>::Error>>;

pub(crate) trait Stored: Sized {
    fn write<W: Write>(&self, to: &mut Encoder<W>) -> Encoded<W>;
    fn read(from: &mut Decoder<'_>) -> Result<Self, DecodeError>;
}

pub(crate) fn encode<C, T: Stored, W: Write>(
    value: &T,
    to: &mut Encoder<W>,
    _: &mut C,
) -> Encoded<W> {
    value.write(to)
}

pub(crate) fn decode<C, T: Stored>(from: &mut Decoder<'_>, _: &mut C) -> Result<T, DecodeError> {
    T::read(from)
}

/// For `Option` fields, which may be missing from a record.
pub(crate) mod optional {
    pub(crate) use super::{decode, encode};

    #[expect(clippy::ref_option, reason = "minicbor fixes the signature")]
    pub(crate) fn is_nil<T>(value: &Option<T>) -> bool {
        value.is_none()
    }

    #[expect(clippy::option_option, clippy::unnecessary_wraps, reason = "as above")]
    pub(crate) fn nil<T>() -> Option<Option<T>> {
        Some(None)
    }
}

macro_rules! stored_as {
    ($method:ident: $($name:ty),+ => |$this:ident| $write:expr, |$raw:ident| $read:expr) => {$(
        impl Stored for $name {
            fn write<W: Write>(&self, to: &mut Encoder<W>) -> Encoded<W> {
                let $this = self;
                to.$method($write)?.ok()
            }

            fn read(from: &mut Decoder<'_>) -> Result<Self, DecodeError> {
                let $raw = from.$method()?;
                $read.ok_or_else(|| DecodeError::message(stringify!($name)))
            }
        }
    )+};
}

stored_as!(u64: Timestamp => |time| time.millis(), |millis| Some(Self::from_millis(millis)));
stored_as!(bytes: Sha256, IssuerId => |id| &id.0, |bytes| bytes.try_into().ok().map(Self));
stored_as!(bytes: Serial => |id| id.significant_bytes(), |bytes| Self::from_bytes(bytes).ok());
stored_as!(str: AgentName, Domain, Sponsor, Scope => |name| name.as_str(), |text| text.parse().ok());
stored_as!(str: Arc<str> => |text| text, |text| Some(text.into()));

impl<T: Stored> Stored for Option<T> {
    fn write<W: Write>(&self, to: &mut Encoder<W>) -> Encoded<W> {
        match self {
            Some(value) => value.write(to),
            None => to.null()?.ok(),
        }
    }

    fn read(from: &mut Decoder<'_>) -> Result<Self, DecodeError> {
        if from.datatype()? == minicbor::data::Type::Null {
            return from.null().map(|()| None);
        }
        T::read(from).map(Some)
    }
}

impl<T: Stored> Stored for Vec<T> {
    fn write<W: Write>(&self, to: &mut Encoder<W>) -> Encoded<W> {
        to.array(self.len() as u64)?;
        self.iter().try_for_each(|item| item.write(to))
    }

    fn read(from: &mut Decoder<'_>) -> Result<Self, DecodeError> {
        let length = from.array()?.ok_or_else(|| DecodeError::message("indefinite array"))?;
        (0..length).map(|_| T::read(from)).collect()
    }
}
