//! Reads a model's file, and the numbers of its tensors, which may be in other files beside it.

use super::Result;
use super::messages::{ModelProto, TensorProto, data_type};
use super::tensor::{Tensor, Value, count_of};
use crate::problem::limits;
use prost::Message;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::{Component, Path, PathBuf};

pub fn read_model(path: &Path) -> Result<ModelProto> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(limits::DATA_BYTES + 1).read_to_end(&mut bytes));
    read.map_err(|cause| format!("cannot read it: {cause}"))?;
    if bytes.len() as u64 > limits::DATA_BYTES {
        return Err(format!("it is larger than the limit of {} MiB", limits::DATA_BYTES >> 20));
    }
    let other = match bytes[..] {
        [b'P', b'K', 3, 4, ..] | [0x80, 2..=5, ..] | [0x89, b'H', b'D', b'F', ..] => {
            "it is a library's own file of a model, and not ONNX; export it, as torch.onnx.export and skl2onnx do"
        }
        _ if bytes.starts_with(b"version https://git-lfs") => "it is a pointer of Git LFS; fetch the model itself",
        _ => return ModelProto::decode(&bytes[..]).map_err(|cause| format!("it is damaged, or not ONNX: {cause}")),
    };
    Err(other.into())
}

/// Turns the tensors of one model into numbers.
pub struct TensorReader {
    folder: PathBuf,
    /// The other files that have been read.
    pub files: Vec<PathBuf>,
    numbers: usize,
}

impl TensorReader {
    pub fn new(model: &Path) -> TensorReader {
        let folder = model.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        TensorReader { folder: folder.into(), files: Vec::new(), numbers: 0 }
    }

    pub fn read(&mut self, tensor: &TensorProto) -> Result<Tensor> {
        self.numbers_of(tensor).map_err(|cause| format!("the tensor `{}`: {cause}", tensor.name))
    }

    fn numbers_of(&mut self, tensor: &TensorProto) -> Result<Tensor> {
        let sizes =
            tensor.dims.iter().map(|&size| usize::try_from(size).map_err(|_| format!("it has the size {size}")));
        let dims = sizes.collect::<Result<Vec<usize>>>()?;
        let count = count_of(&dims)?;
        self.numbers += count;
        if self.numbers > limits::WEIGHTS {
            return Err(format!("the model has more numbers than the limit of {}", limits::WEIGHTS));
        }
        let (width, decode) = decoder(tensor.data_type)?;
        let external = (tensor.data_location == 1).then(|| self.external_bytes(tensor, count * width)).transpose()?;
        let numbers: Vec<f64> = match (external.as_ref().unwrap_or(&tensor.raw_data), tensor.data_type) {
            (raw, _) if !raw.is_empty() => raw.chunks_exact(width).map(decode).collect(),
            (_, data_type::FLOAT) => tensor.float_data.iter().copied().map(f64::from).collect(),
            (_, data_type::DOUBLE) => tensor.double_data.clone(),
            (_, data_type::INT64) => tensor.int64_data.iter().map(|&whole| whole as f64).collect(),
            _ => tensor.int32_data.iter().copied().map(f64::from).collect(),
        };
        if numbers.len() != count {
            return Err(format!("it has {} numbers for the shape {dims:?}", numbers.len()));
        }
        let is_whole = !matches!(tensor.data_type, data_type::FLOAT | data_type::DOUBLE);
        Ok(Tensor { is_whole, ..Tensor::new(dims, numbers.into_iter().map(Value::Number)) })
    }

    fn external_bytes(&mut self, tensor: &TensorProto, length: usize) -> Result<Vec<u8>> {
        let entry =
            |key: &str| tensor.external_data.iter().find(|entry| entry.key == key).map(|entry| entry.value.as_str());
        let location = entry("location").ok_or("its data are external, and have no location")?;
        let offset =
            entry("offset").map_or(Ok(0), str::parse::<u64>).map_err(|_| "its offset is not a whole number")?;
        if entry("length").is_some_and(|given| given.parse() != Ok(length)) {
            return Err(format!("its shape needs {length} bytes, and its external data have another length"));
        }
        let failed = |cause: std::io::Error| format!("cannot read its data in `{location}`: {cause}");
        let (path, outside) =
            (self.folder.join(location), format!("its data in `{location}` are outside the model's folder"));
        if !Path::new(location).components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir)) {
            return Err(outside);
        }
        // A link may lead out as well.
        let real = path.canonicalize().map_err(failed)?;
        if !real.starts_with(self.folder.canonicalize().map_err(failed)?) {
            return Err(outside);
        } else if !real.is_file() {
            return Err(format!("`{location}` is not a file"));
        }
        let (mut file, mut bytes) = (File::open(real).map_err(failed)?, vec![0; length]);
        file.seek(SeekFrom::Start(offset)).and_then(|_| file.read_exact(&mut bytes)).map_err(failed)?;
        self.files.extend(Some(path).filter(|path| !self.files.contains(path)));
        Ok(bytes)
    }
}

type Decode = fn(&[u8]) -> f64;

/// The bytes in one number of a type, and how to read those.
fn decoder(kind: i32) -> Result<(usize, Decode)> {
    fn bytes<const N: usize>(chunk: &[u8]) -> [u8; N] {
        chunk.try_into().unwrap_or([0; N])
    }
    Ok(match kind {
        data_type::FLOAT => (4, |chunk| f32::from_le_bytes(bytes(chunk)).into()),
        data_type::DOUBLE => (8, |chunk| f64::from_le_bytes(bytes(chunk))),
        data_type::INT32 => (4, |chunk| i32::from_le_bytes(bytes(chunk)).into()),
        data_type::INT64 => (8, |chunk| i64::from_le_bytes(bytes(chunk)) as f64),
        data_type::INT8 => (1, |chunk| i8::from_le_bytes(bytes(chunk)).into()),
        data_type::UINT8 | data_type::BOOL => (1, |chunk| chunk[0].into()),
        _ => return Err(format!("its data type {kind} is not supported; export the model in floats of 32 or 64 bits")),
    })
}
