package sheet

import (
	"errors"
	"strings"
	"testing"

	"github.com/xuri/excelize/v2"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

func TestHiddenRowsWithDataRefuseTheWorkbookWhenItIsOpened(t *testing.T) {
	workbook := func(hidden ...int) string {
		return xlsx(t, func(f *excelize.File) error {
			err := f.SetSheetCol("Sheet1", "A1", &[]string{"Shift 3", "csr", "a", "b", "", "c"})
			for _, row := range hidden {
				err = errors.Join(err, f.SetRowVisible("Sheet1", row, false))
			}
			return err
		})
	}
	_, err := Open("-", strings.NewReader(workbook(4, 6)), columns...)
	testenv.WantError(t, err, "hidden or filtered rows: 2 of 3, the first is row 4")

	// A hidden caption, header or empty row hides no data.
	got, err := read(workbook(1, 2, 5))
	if got != "3:a/ 4:b/ 6:c/" || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestDataAboveTheHeaderIsRefused(t *testing.T) {
	column := Column{Name: "csr", Required: true, IsValue: func(text string) bool { return strings.HasSuffix(text, ".csr") }}
	_, err := Open("-", strings.NewReader("Shift 3\na.csr\ncsr\nd.csr\n"), column)
	testenv.WantError(t, err, `row 2 has a value in the column "csr", but the header is below it, in row 3`)
}
