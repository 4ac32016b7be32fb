// The kernels for vectors of VECTOR_BYTES, under the name INSTRUCTION_SET.
#include "kernels.h"

#include "jacobi.h"
#include "sparse.h"

namespace jaxsvt {
namespace {

template <class T>
constexpr Kernels<T> kKernels = {Simd<T>::kLanes, SvdScratch<T>,         Svd<T>,
                                 Multiply<T>,     MultiplyTransposed<T>, Sample<T>};

}  // namespace

const InstructionSet INSTRUCTION_SET = {kKernels<float>, kKernels<double>};

}  // namespace jaxsvt
