//! The languages whose words can be reduced to their stems.

use calico_vector::ParseError;
use rust_stemmers::Algorithm;

macro_rules! languages {
    ($($variant:ident $name:literal $code:literal,)*) => {
        /// The language of a collection's texts. It chooses the Snowball stemmer and NLTK's stop words.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Language {
            $(#[doc = concat!("`", $name, "` or `", $code, "`.")] $variant,)*
        }

        impl Language {
            /// Its name, its ISO 639-1 code and its stemmer.
            #[doc(hidden)]
            pub fn facts(self) -> (&'static str, &'static str, Algorithm) {
                match self {
                    $(Self::$variant => ($name, $code, Algorithm::$variant),)*
                }
            }
        }

        impl std::str::FromStr for Language {
            type Err = ParseError;

            fn from_str(name: &str) -> Result<Self, ParseError> {
                match name.to_ascii_lowercase().as_str() {
                    $($name | $code => Ok(Self::$variant),)*
                    _ => Err(ParseError::new("language is left out for any that has no stemmer, such as Chinese, or", &[$($name),*], name)),
                }
            }
        }
    };
}

languages! {
    Arabic "arabic" "ar",
    Danish "danish" "da",
    Dutch "dutch" "nl",
    English "english" "en",
    Finnish "finnish" "fi",
    French "french" "fr",
    German "german" "de",
    Greek "greek" "el",
    Hungarian "hungarian" "hu",
    Italian "italian" "it",
    Norwegian "norwegian" "no",
    Portuguese "portuguese" "pt",
    Romanian "romanian" "ro",
    Russian "russian" "ru",
    Spanish "spanish" "es",
    Swedish "swedish" "sv",
    Tamil "tamil" "ta",
    Turkish "turkish" "tr",
}

impl std::fmt::Display for Language {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(self.facts().0)
    }
}
