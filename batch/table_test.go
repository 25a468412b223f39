package batch_test

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"github.com/xuri/excelize/v2"

	"github.com/dlmsca/dlmsca/batch"
	"github.com/dlmsca/dlmsca/internal/testenv"
)

func TestAManifestWithRowsThatAreEasyToOverlookIsRefused(t *testing.T) {
	f := excelize.NewFile()
	var workbook bytes.Buffer
	rows := []string{"csr", "1.csr", "2.csr"}
	if err := errors.Join(f.SetSheetCol("Sheet1", "A1", &rows), f.SetRowVisible("Sheet1", 3, false), f.Write(&workbook), f.Close()); err != nil {
		t.Fatal(err)
	}
	_, err := batch.Read(&workbook)
	testenv.WantError(t, err, "hidden or filtered rows: 1 of 2")

	_, err = batch.Read(strings.NewReader("Late shift\n1.csr\ncsr\n2.csr\n"))
	testenv.WantError(t, err, `row 2 has a value in the column "csr"`)
}
