from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import InconsistentMarginsError as InconsistentMarginsError
from .errors import InconsistentMarginsWarning as InconsistentMarginsWarning
from .errors import InfeasibleError as InfeasibleError
from .errors import SpaceMismatchError as SpaceMismatchError
from .margins._affine import AffineSet as AffineSet
from .margins._compare import compare_solvers as compare_solvers
from .margins._operator import MarginOperator as MarginOperator
from .margins._penrose import check_pinv as check_pinv
from .margins._project import project as project
from .margins._set import MarginSet as MarginSet
from .operators._hs_space import HSSpace as HSSpace
from .operators._kernel import KernelOperator as KernelOperator
from .operators._low_rank import LowRank as LowRank
from .operators._low_rank import RankOne as RankOne
from .operators._matrix import MatrixOperator as MatrixOperator
from .operators._operator import HSOperator as HSOperator
from .spaces._euclidean import Euclidean as Euclidean
from .spaces._euclidean import Sequences as Sequences
from .spaces._l2 import L2 as L2
from .spaces._product import ProductSpace as ProductSpace
from .spaces._space import HilbertSpace as HilbertSpace
from .spaces._vector import Vector as Vector

__version__: str
